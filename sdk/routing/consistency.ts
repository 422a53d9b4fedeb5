import type { Filter } from "../client/events.js";
import type { Store } from "../client/store.js";
import { invalidField, quote } from "../errors/fields.js";
import { DispatchError } from "../messages/dispatch-error.js";
import { systemClock } from "../time/clock.js";
import type { Cause } from "./cause.js";
import type { Consistency } from "./dispatch-types.js";

/** What a dispatch must know about a reactor, projection or process in order to wait for it. */
export interface Follower {
  name: string;
  kind: "reactor" | "projection" | "process";
  strong: boolean;
}

/** The subscription that sorts a process's events into inboxes. Their streams start with it and a colon. */
export function inboxName(process: string): string {
  return `factline.inbox:${process}`;
}

/** Types that no event has. In a subscription's filter they tell other programs what it is. */
const STRONG = "factline.strong";
const PROJECTION = "factline.projection";

export function withMarks(filter: Filter, { kind, strong }: Follower): Filter[] {
  const marks = [...(strong ? [STRONG] : []), ...(kind === "projection" ? [PROJECTION] : [])];
  if (marks.length === 0) return [filter];
  return filter.types ? [{ ...filter, types: [...filter.types, ...marks] }] : [filter, { types: marks }];
}

/** How long the list of other programs' subscriptions is trusted, in milliseconds. */
const FRESH = 2000;
/** The longest single wait that is asked of a server. */
const LONGEST_WAIT = 30_000;

export interface Stored {
  position: number;
  count: number;
  correlationId: string;
}

/** Finds those whom a dispatch waits for, here or in other programs, and waits for them. */
export class Followers {
  readonly #store: Store;
  readonly #own: readonly Follower[];
  #listed: { at: number; all: Promise<Follower[]> } | undefined;

  constructor(store: Store, own: readonly Follower[]) {
    this.#store = store;
    this.#own = own;
  }

  /** Throws for an unknown name. */
  async resolve(consistency: Consistency): Promise<Follower[]> {
    if (consistency === "eventual") return [];
    if (consistency === "strong") return (await this.#all(FRESH)).filter(({ strong }) => strong);
    if (!Array.isArray(consistency))
      throw invalidField("consistency", 'must be "eventual", "strong" or a list of names');
    const missing = (among: readonly Follower[]): string | undefined =>
      consistency.find((name) => !among.some((follower) => follower.name === name));
    let known = this.#own;
    if (missing(known) !== undefined) known = await this.#all(FRESH);
    if (missing(known) !== undefined) known = await this.#all(0);
    const unknown = missing(known);
    if (unknown === undefined) return known.filter(({ name }) => consistency.includes(name));
    const message = `No reactor, projection or process is named ${quote(String(unknown))}. Nothing was stored.`;
    throw new DispatchError("unknown_name", message, { details: { subscription: unknown } });
  }

  #all(maxAge: number): Promise<Follower[]> {
    if (this.#listed && Date.now() - this.#listed.at < maxAge) return this.#listed.all;
    const all = this.#list();
    this.#listed = { at: Date.now(), all };
    all.catch(() => {
      this.#listed = undefined;
    });
    return all;
  }

  async #list(): Promise<Follower[]> {
    const subscriptions = await this.#store.subscriptions.list().toArray();
    const names = new Set(subscriptions.map(({ name }) => name));
    const others = subscriptions
      .filter(({ name }) => !this.#own.some((own) => own.name === name))
      .map(({ name, filters }): Follower => {
        const types = filters.flatMap((filter) => filter.types ?? []);
        const kind = names.has(inboxName(name)) ? "process" : types.includes(PROJECTION) ? "projection" : "reactor";
        return { name, kind, strong: types.includes(STRONG) };
      });
    return [...this.#own, ...others];
  }

  /**
   * Names those that have not handled the events by `deadline`. It never fails, since the events are stored.
   * A handler waits only for projections, and a projection for nobody, so that waits cannot form a circle.
   */
  async waitFor(
    followers: readonly Follower[],
    stored: Stored,
    deadline: number,
    cause: Cause | undefined,
    signal: AbortSignal | undefined,
  ): Promise<string[]> {
    if (stored.count === 0) return [];
    const positions = Array.from({ length: stored.count }, (_, index) => stored.position - index);
    const done = await Promise.all(
      followers.map(async ({ name, kind }) => {
        if (cause && (cause.inProjection || kind !== "projection")) return false;
        if (kind !== "process") return this.handled(name, positions, deadline, signal);
        if (!(await this.handled(inboxName(name), positions, deadline, signal))) return false;
        const entries = await this.#inboxEntries(name, stored, deadline).catch(() => undefined);
        return entries !== undefined && this.handled(name, entries, deadline, signal);
      }),
    );
    return followers.filter((_, index) => !done[index]).map(({ name }) => name);
  }

  /** Whether one subscription has handled the events by `deadline`. */
  async handled(name: string, positions: number[], deadline: number, outer?: AbortSignal): Promise<boolean> {
    if (positions.length === 0) return true;
    const late = new AbortController();
    const cancel = systemClock.after(deadline - Date.now(), () => late.abort());
    const signal = outer ? AbortSignal.any([outer, late.signal]) : late.signal;
    try {
      while (Date.now() < deadline) {
        const timeout = Math.min(LONGEST_WAIT, Math.max(1, deadline - Date.now()));
        if ((await this.#store.subscriptions.waitFor([name], positions, { timeout, signal })).length === 0) return true;
      }
      return false;
    } catch {
      return false;
    } finally {
      cancel();
    }
  }

  async #inboxEntries(name: string, { position, count, correlationId }: Stored, deadline: number): Promise<number[]> {
    const filter = { streamPrefixes: [`${inboxName(name)}:`], correlationId };
    const signal = AbortSignal.timeout(Math.ceil(Math.max(1, Math.min(LONGEST_WAIT, deadline - Date.now()))));
    const entries = await this.#store.readAll({ filter, from: position + 1, signal }).toArray();
    return entries.flatMap((entry) => {
      const source = (entry.data as { position?: number }).position ?? 0;
      return source > position - count && source <= position ? [entry.position] : [];
    });
  }
}
