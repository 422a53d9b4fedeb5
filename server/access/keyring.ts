import { sleep } from "../../sdk/time/clock.js";
import { type Context, describeFailure } from "../context.js";
import type { StoredToken } from "../storage/admin-storage.js";

/** How often to look for a change whose notice was lost, and how often while notices do not arrive at all. */
const SLOW_POLL = 5000;
const FAST_POLL = 1000;
/** The least time between two loads, so that a flood of wrong tokens is no flood of queries. */
const LOAD_INTERVAL = 50;

/** A copy of all stored tokens that follows the storage, so that checking one asks the database nothing. */
export class Keyring {
  readonly #context: Context;
  readonly #onChange: () => void;
  readonly #closing = new AbortController();
  readonly #stopListening: () => void;
  #byHash = new Map<string, StoredToken>();
  #byId = new Map<string, StoredToken>();
  #stamp: string | undefined;
  #loadedAt = 0;
  #lastLoad: Promise<void> = Promise.resolve();
  #nextLoad: Promise<void> | undefined;

  constructor(context: Context, onChange: () => void) {
    this.#context = context;
    this.#onChange = onChange;
    this.#stopListening = context.storage.notices.listen("tokens", () => void this.#follow());
    void this.#poll();
  }

  /** By id. */
  get tokens(): ReadonlyMap<string, StoredToken> {
    return this.#byId;
  }

  find(hash: string): StoredToken | undefined {
    return this.#byHash.get(hash);
  }

  /** Resolves after a load that began after this call. Those who wait together share one. */
  refresh(): Promise<void> {
    if (!this.#nextLoad) {
      this.#nextLoad = this.#lastLoad.then(() => this.#load());
      this.#lastLoad = this.#nextLoad.catch(() => {});
    }
    return this.#nextLoad;
  }

  close(): void {
    this.#stopListening();
    this.#closing.abort();
  }

  async #load(): Promise<void> {
    const { clock, storage } = this.#context;
    const wait = Math.min(LOAD_INTERVAL, this.#loadedAt + LOAD_INTERVAL - clock.now());
    if (wait > 0) await sleep(clock, wait, this.#closing.signal);
    this.#nextLoad = undefined;
    this.#loadedAt = clock.now();
    const found = await storage.admin.tokens(this.#stamp);
    if (!found) return;
    this.#stamp = found.stamp;
    this.#byHash = new Map(found.tokens.map((token) => [token.hash, token]));
    this.#byId = new Map(found.tokens.map((token) => [token.id, token]));
    this.#onChange();
  }

  /** While the storage is away the copy stands: no token can be revoked then either. */
  #follow(): Promise<void> {
    return this.refresh().catch((error) => this.#context.logger.debug(describeFailure(error), "cannot load tokens"));
  }

  async #poll(): Promise<void> {
    const { clock, storage } = this.#context;
    const { signal } = this.#closing;
    for (let quiet = FAST_POLL; ; quiet += FAST_POLL) {
      await sleep(clock, FAST_POLL, signal);
      if (signal.aborted) return;
      if (storage.notices.reliable && quiet < SLOW_POLL) continue;
      quiet = 0;
      await this.#follow();
    }
  }
}
