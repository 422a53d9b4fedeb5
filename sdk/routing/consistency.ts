import type { Filter } from "../client/events.js";
import type { Store } from "../client/store.js";
import { invalidField, quote } from "../errors/fields.js";
import { onAbort } from "../flow/abort.js";
import { DispatchError } from "../messages/dispatch-error.js";
import { systemClock } from "../time/clock.js";
import { LIMITS } from "../wire/limits.js";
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
  correlationId: string | undefined;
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
      followers.map(
        (follower) =>
          (!cause || (!cause.inProjection && follower.kind === "projection")) &&
          this.handled(follower, positions, deadline, signal, stored.correlationId),
      ),
    );
    return followers.filter((_, index) => !done[index]).map(({ name }) => name);
  }

  /** Whether one has handled the events by `deadline`. Their `correlationId`, if they share one, saves reading. */
  async handled(
    { name, kind }: Omit<Follower, "strong">,
    positions: number[],
    deadline: number,
    outer: AbortSignal | undefined,
    correlationId?: string,
  ): Promise<boolean> {
    const late = new AbortController();
    const cancel = Number.isFinite(deadline) ? systemClock.after(deadline - Date.now(), () => late.abort()) : undefined;
    const stopListening = onAbort(outer, () => late.abort());
    const { signal } = late;
    const wait = async (subscription: string, some: number[]): Promise<void> => {
      for (let from = 0; from < some.length; ) {
        const page = some.slice(from, from + LIMITS.requestEvents);
        const behind = await this.#store.subscriptions.waitFor([subscription], page, { timeout: LONGEST_WAIT, signal });
        if (behind.length === 0) from += page.length;
      }
    };
    try {
      if (kind === "process") await wait(inboxName(name), positions);
      await wait(
        name,
        kind === "process" ? await this.#inboxEntries(name, positions, correlationId, signal) : positions,
      );
      return true;
    } catch {
      return false;
    } finally {
      cancel?.();
      stopListening();
    }
  }

  /** The positions of the pointers to these events in a process's inboxes. */
  async #inboxEntries(
    name: string,
    positions: number[],
    correlationId: string | undefined,
    signal: AbortSignal,
  ): Promise<number[]> {
    const filter = { streamPrefixes: [`${inboxName(name)}:`], correlationId };
    const wanted = new Set(positions);
    const entries: number[] = [];
    const from = positions.reduce((lowest, position) => Math.min(lowest, position));
    for await (const { data, position } of this.#store.readAll({ filter, from, signal })) {
      if (wanted.has((data as { position: number }).position)) entries.push(position);
    }
    return entries;
  }
}
