import { backoff } from "../../sdk/time/backoff.js";
import { type Context, describeFailure } from "../context.js";

/** Work that runs once at a time, again if it was asked for meanwhile, and again after a pause if it failed. */
export class Job {
  readonly #context: Context;
  readonly #what: string;
  readonly #work: () => Promise<void>;
  #waiting: { resolve(): void; reject(error: unknown): void }[] = [];
  #wanted = false;
  #running = false;
  #stopped = false;
  #failures = 0;
  #cancelRetry: (() => void) | undefined;

  /** `what` finishes the sentence "could not". */
  constructor(context: Context, what: string, work: () => Promise<void>) {
    this.#context = context;
    this.#what = what;
    this.#work = work;
  }

  /** Asks for a run. It does not cut short the pause after a failure. */
  request(): void {
    this.#wanted = true;
    if (!this.#running && !this.#cancelRetry && !this.#stopped) void this.#loop();
  }

  /** Settles as the first run does that starts after this call. */
  run(): Promise<void> {
    if (this.#stopped) return Promise.resolve();
    return new Promise((resolve, reject) => {
      this.#waiting.push({ resolve, reject });
      this.#cancelRetry?.();
      this.#cancelRetry = undefined;
      this.request();
    });
  }

  stop(): void {
    this.#stopped = true;
    this.#cancelRetry?.();
    for (const { resolve } of this.#waiting.splice(0)) resolve();
  }

  async #loop(): Promise<void> {
    this.#running = true;
    // Whoever asked finishes its own changes first.
    await undefined;
    while (this.#wanted && !this.#stopped) {
      this.#wanted = false;
      const waiting = this.#waiting.splice(0);
      try {
        await this.#work();
        this.#failures = 0;
        for (const { resolve } of waiting) resolve();
      } catch (error) {
        for (const { reject } of waiting) reject(error);
        this.#wanted = true;
        if (this.#waiting.length > 0) continue;
        this.#pause(error);
        break;
      }
    }
    this.#running = false;
  }

  #pause(error: unknown): void {
    if (this.#stopped) return;
    const { clock, logger } = this.#context;
    logger[this.#failures++ === 0 ? "warn" : "debug"](describeFailure(error), `could not ${this.#what}`);
    // Without jitter a simulation repeats exactly.
    this.#cancelRetry = clock.after(backoff(this.#failures, { random: () => 1 }), () => {
      this.#cancelRetry = undefined;
      this.request();
    });
  }
}
