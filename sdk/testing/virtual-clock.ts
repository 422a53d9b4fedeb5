import type { Clock } from "../time/clock.js";

interface Timer {
  due: number;
  callback(): void;
}

/** A clock that moves only when it is set. */
export class VirtualClock implements Clock {
  #now: number;
  readonly #timers = new Set<Timer>();

  constructor(start: number) {
    this.#now = start;
  }

  now(): number {
    return this.#now;
  }

  after(delay: number, callback: () => void): () => void {
    const timer = { due: this.#now + Math.max(0, delay), callback };
    this.#timers.add(timer);
    if (delay <= 0) setImmediate(() => this.#timers.delete(timer) && callback());
    return () => this.#timers.delete(timer);
  }

  /** Jumps, and runs the timers that are due by then. One that sets itself again counts from the new time. */
  set(time: number): void {
    this.#now = Math.max(this.#now, time);
    const due = [...this.#timers].filter((timer) => timer.due <= this.#now).sort((a, b) => a.due - b.due);
    for (const timer of due) if (this.#timers.delete(timer)) timer.callback();
  }
}
