import { availableParallelism } from "node:os";

/** In milliseconds. Against a longer wait, the time that waking takes is too little to pay for. */
export const BRIEF = 1;

/** Once waits have run over by this much in all, less what others had to spare, it rests. In milliseconds. */
const MOST_OVERRUN = 15;
const REST = 1000;

/**
 * Keeps the event loop turning through a brief wait, because a core that has gone idle takes tens of microseconds to
 * wake, and comes back with cold caches. Other work goes on as usual.
 *
 * Where no core is free, that gets in the way of what it waits for, and doubles the wait. So it stops when waits are long.
 */
export class Vigil {
  #restsUntil = availableParallelism() > 1 ? 0 : Number.POSITIVE_INFINITY;
  #overrun = 0;

  /** Stays awake while `alone` says so, and for a brief time at most. Call the result when the wait is over. */
  keep(alone: () => boolean): (() => void) | undefined {
    const start = performance.now();
    if (start < this.#restsUntil) return undefined;
    const turn = (): void => {
      if (alone() && performance.now() - start < BRIEF) next = setImmediate(turn);
    };
    let next = setImmediate(turn);
    return () => {
      clearImmediate(next);
      const now = performance.now();
      this.#overrun = Math.max(0, this.#overrun + now - start - BRIEF);
      if (this.#overrun <= MOST_OVERRUN) return;
      this.#overrun = 0;
      this.#restsUntil = now + REST;
    };
  }
}
