import { eventSize, type RecordedEvent } from "../storage/event.js";
import type { Hold } from "../storage/subscription-storage.js";
import type { Consumer } from "./consumer.js";

/** A slot that this server owns. */
export interface Slot {
  readonly index: number;
  /** Every matching event up to here is handled, in a lane, or left in the log by a lane that is `behind`. */
  scanned: number;
  /** No event past here is finished. */
  finished: number;
  /** The highest `scanned` that may have been stored. */
  stored: number;
  handled: number;
  readonly replay: number;
  inFlight: number;
  /** Nothing more is delivered, because the slot is on its way to another server. */
  draining: boolean;
}

export type Failure = Omit<Hold, "key" | "slot">;

/** An unfinished event in memory. */
export class Entry {
  readonly event: RecordedEvent;
  readonly lane: Lane;
  readonly size: number;
  previous: Entry | undefined;
  next: Entry | undefined;
  /** Of its delivery: when it times out, its number among the consumer's, and whether it was extended. */
  deadline = 0;
  sequence = 0;
  extended = false;
  /** Its stream was deleted while it was in flight. */
  erased = false;

  constructor(event: RecordedEvent, lane: Lane) {
    this.event = event;
    this.lane = lane;
    this.size = eventSize(event);
  }
}

/** One key's unfinished events, in order: those in flight, those from `unsent` on, and those still in the log. */
export class Lane {
  readonly key: string;
  readonly slot: Slot;
  first: Entry | undefined;
  last: Entry | undefined;
  unsent: Entry | undefined;
  /** The key's events from this position on are not in memory. The scan passes them by. */
  behind: number | undefined;
  /** Its progress is stored as a hold, and not with its slot's. */
  held = false;
  failure: Failure | undefined;
  cancelWake: (() => void) | undefined;
  /** The highest position finished since the lane was made. */
  finished = 0;
  /** Who has its deliveries in flight. */
  consumer: Consumer | undefined;
  inFlight = 0;
  epoch = 0;
  /** Some of its deliveries were voided, so no more go out until the others are answered. */
  halted = false;

  constructor(key: string, slot: Slot) {
    this.key = key;
    this.slot = slot;
  }

  /** No event of the key below this is unfinished. */
  get lowest(): number {
    return this.first?.event.position ?? this.behind ?? Number.POSITIVE_INFINITY;
  }

  /** It waits for a time or for an operator. */
  get resting(): boolean {
    return this.failure !== undefined && (this.failure.wakeAt > 0 || this.failure.parkedAt > 0);
  }

  /** How often this event has failed before. */
  attemptsOf({ event }: Entry): number {
    return this.failure?.position === event.position ? this.failure.attempts : 0;
  }

  push(event: RecordedEvent): Entry {
    const entry = new Entry(event, this);
    entry.previous = this.last;
    if (this.last) this.last.next = entry;
    else this.first = entry;
    this.last = entry;
    this.unsent ??= entry;
    return entry;
  }

  /** The entry keeps its own links, so a walk may go on from it. */
  remove(entry: Entry): void {
    const { previous, next } = entry;
    if (previous) previous.next = next;
    else this.first = next;
    if (next) next.previous = previous;
    else this.last = previous;
    if (this.unsent === entry) this.unsent = next;
  }

  toHold(): Hold {
    const { key, lowest, failure } = this;
    const fresh = { position: lowest, attempts: 0, error: "", suspect: false, wakeAt: 0, parkedAt: 0 };
    return { key, slot: this.slot.index, ...(failure?.position === lowest ? failure : fresh) };
  }
}
