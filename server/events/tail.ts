import { type Context, describeFailure } from "../context.js";
import { DELETED_TYPE, eventSize, type RecordedEvent } from "../storage/event.js";
import type { Filter } from "../storage/filter.js";
import { cutPage, type Page } from "../storage/page.js";

/** How often the head is read, in case a notice was lost. It is faster when notices are known not to arrive. */
const POLL = { withNotices: 2000, withoutNotices: 200 };
/** A tail that is further behind than this jumps to the head, and its readers page for themselves. */
const LONGEST_CATCH_UP = 10_000;

/** Follows one namespace's head and keeps its latest events, so that all caught-up readers share one read. */
export class Tail {
  readonly #context: Context;
  readonly #namespace: string;
  readonly #budget: () => number;
  readonly #listeners = new Set<() => void>();
  /** Every event in (`#floor`, `#head`]. */
  #recent: RecordedEvent[] = [];
  #bytes = 0;
  #floor = 0;
  #head = 0;
  #started = false;
  #running: Promise<void> | undefined;
  #queued: Promise<void> | undefined;
  #cancelPoll: (() => void) | undefined;

  /** `budget` gives how many bytes of events may be kept. */
  constructor(context: Context, namespace: string, budget: () => number) {
    this.#context = context;
    this.#namespace = namespace;
    this.#budget = budget;
    this.#poll();
  }

  /** The highest position known here. It may trail the storage; `refresh` closes the gap. */
  get head(): number {
    return this.#head;
  }

  /** Calls `listener` whenever the head moves. The returned function stops that. */
  onAdvance(listener: () => void): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  /** A page of the matching events in (`after`, `high`], from memory where it can. `high` must not be past the head. */
  async read(filters: readonly Filter[], after: number, limit: number, high: number = this.#head): Promise<Page> {
    if (after >= high) return { events: [], scanned: after };
    const range = { low: after + 1, high, backward: false, limit };
    if (after >= this.#floor) return cutPage(this.#recent, "position", range, filters);
    return this.#context.storage.events.readAll(this.#namespace, filters, range);
  }

  /** Resolves once the head is at least what the storage held when this was called. */
  refresh(): Promise<void> {
    if (this.#running) {
      const again = (): Promise<void> => {
        this.#queued = undefined;
        return this.refresh();
      };
      this.#queued ??= this.#running.then(again, again);
      return this.#queued;
    }
    this.#running = this.#catchUp().finally(() => {
      this.#running = undefined;
    });
    return this.#running;
  }

  /** Learns that the storage holds `position`, or with none, that it may hold more. */
  announce(position: number = Number.POSITIVE_INFINITY): void {
    if (position <= this.#head) return;
    this.refresh().catch((error) => this.#context.logger.debug(describeFailure(error), "could not read the tail"));
  }

  /** Takes every event in (`after`, `high`]. It ignores them if they would leave a gap. */
  extend(after: number, high: number, events: readonly RecordedEvent[]): void {
    if (!this.#started || after > this.#head || high <= this.#head) return;
    for (const event of events) {
      if (event.position <= this.#head) continue;
      if (event.type === DELETED_TYPE) this.#keep(this.#recent.filter(({ stream }) => stream !== event.stream));
      this.#recent.push(event);
      this.#bytes += eventSize(event);
    }
    this.#trim();
    this.#advance(high);
  }

  close(): void {
    this.#cancelPoll?.();
  }

  async #catchUp(): Promise<void> {
    const { events } = this.#context.storage;
    const known = this.#head;
    const high = await events.head(this.#namespace);
    // The head falls only when the database has lost commits, as in a failover to a standby that lagged.
    if (!this.#started || high < known || high - this.#head > LONGEST_CATCH_UP) {
      this.#started = true;
      this.#keep([]);
      this.#floor = high;
      this.#advance(high);
    }
    while (this.#head < high) {
      const after = this.#head;
      const page = await events.readAll(this.#namespace, [], { low: after + 1, high, backward: false, limit: 1000 });
      this.extend(after, page.scanned, page.events);
    }
  }

  #advance(head: number): void {
    this.#head = head;
    for (const listener of this.#listeners) listener();
  }

  #keep(events: RecordedEvent[]): void {
    this.#recent = events;
    this.#bytes = events.reduce((bytes, event) => bytes + eventSize(event), 0);
  }

  /** Drops to half the budget at a time, so that the cost of shifting the array is spread thin. */
  #trim(): void {
    const budget = this.#budget();
    if (this.#bytes <= budget) return;
    let dropped = 0;
    while (this.#bytes > budget / 2) {
      const event = this.#recent[dropped++] as RecordedEvent;
      this.#bytes -= eventSize(event);
      this.#floor = event.position;
    }
    this.#recent.splice(0, dropped);
  }

  #poll(): void {
    const { clock, storage } = this.#context;
    this.#cancelPoll = clock.after(storage.notices.reliable ? POLL.withNotices : POLL.withoutNotices, () => {
      this.announce();
      this.#poll();
    });
  }
}
