import { type Context, describeFailure } from "../context.js";
import { withDeadline } from "./deadline.js";

/** Probes need no token, so however many come, the database is asked at most this often (in milliseconds). */
const FRESH_FOR = 250;
const PATIENCE = 2000;

/** Whether the server can do its work: it is not stopping, and its database answers. */
export class Readiness {
  readonly #context: Context;
  #answer: Promise<boolean> = Promise.resolve(true);
  #staleAt = 0;
  #wasUp = true;
  #stopping = false;

  constructor(context: Context) {
    this.#context = context;
  }

  async check(): Promise<boolean> {
    if (this.#stopping) return false;
    if (performance.now() >= this.#staleAt) {
      // A ping that hangs is not joined by more.
      this.#staleAt = Number.POSITIVE_INFINITY;
      this.#answer = withDeadline(this.#context.clock, PATIENCE, this.#ping(), false);
    }
    return this.#answer;
  }

  stop(): void {
    this.#stopping = true;
  }

  async #ping(): Promise<boolean> {
    const { storage, logger } = this.#context;
    try {
      await storage.admin.ping();
      if (!this.#wasUp) logger.info("the database answers again");
      this.#wasUp = true;
    } catch (error) {
      if (this.#wasUp) logger.warn(describeFailure(error), "the database does not answer");
      this.#wasUp = false;
    }
    this.#staleAt = performance.now() + FRESH_FOR;
    return this.#wasUp;
  }
}
