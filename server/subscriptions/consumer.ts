import type { RecordedEvent } from "../storage/event.js";
import type { Filter } from "../storage/filter.js";
import { digestOf } from "../storage/subscription-state.js";
import type { Partition } from "../storage/subscription-storage.js";
import type { Entry, Lane } from "./lane.js";

/** A batch ends with the event that reaches this size, which keeps it under gRPC's default of 4 MiB a message. */
const BATCH_BYTES = 1024 * 1024;
/** A consumer that has this much in flight is sent no more, whatever its `maxInFlight`. */
const FLIGHT_BYTES = 16 * 1024 * 1024;
const MOST_UNREAD_BEATS = 3;

export interface ConsumerOptions {
  name: string;
  filters: Filter[];
  start: number | "now";
  partition: Partition;
  maxInFlight: number;
  maxInFlightPerKey: number;
  ackTimeout: number;
  maxAttempts: number;
}

export interface Delivery {
  event: RecordedEvent;
  key: string;
  attempt: number;
  epoch: number;
  replay: boolean;
}

export interface Standing {
  caughtUp: boolean;
  position: number;
}

export type Message = { deliveries: Delivery[] } | (Standing & { voided: number[] });

export interface Nack {
  position: number;
  action: "retry" | "park" | "skip";
  delay: number;
  error: string;
}

/** One open `Subscribe` call, and what it has in flight. */
export class Consumer {
  readonly options: ConsumerOptions;
  readonly digest: string;
  /** By position, in the order of their deadlines. */
  readonly flights = new Map<number, Entry>();
  /** Lanes that it has deliveries of, and that have more. Whoever takes one checks that this is still so. */
  readonly topUps = new Set<Lane>();
  /** Set while its call has room for a message. Nothing is queued for a call that has none. */
  receive: ((message: Message | undefined) => void) | undefined;
  /** Positions that were taken back, and that it has not been told of. */
  voided: number[] = [];
  /** The suspect that it has to itself. */
  alone: Entry | undefined;
  /** It has let deliveries time out without a word. */
  stalled = false;
  stalls = 0;
  /** How many heartbeats have fallen due since its call last had room. */
  unreadBeats = 0;
  /** The highest `sequence` among the deliveries that it has answered. */
  answered = 0;
  heartbeatDue = false;
  toldCaughtUp = false;
  readonly timers: { timeout?: () => void; heartbeat?: () => void; pardon?: () => void } = {};
  #sequence = 0;
  #extended = 0;
  #flightBytes = 0;
  #batch: Delivery[] = [];
  #batchBytes = 0;

  constructor(options: ConsumerOptions) {
    this.options = options;
    this.digest = digestOf(options.filters);
  }

  /** While one consumer is responsive, those that are not are given nothing. */
  get responsive(): boolean {
    return !this.stalled && this.unreadBeats < MOST_UNREAD_BEATS;
  }

  get hasRoom(): boolean {
    return (
      this.flights.size < this.options.maxInFlight && this.#flightBytes < FLIGHT_BYTES && this.#batchBytes < BATCH_BYTES
    );
  }

  /** It has nothing in flight but long work that it keeps extending. */
  get quiet(): boolean {
    return this.flights.size === this.#extended;
  }

  /** Adds a lane's next event to the batch. */
  give(lane: Lane, now: number): Entry {
    const entry = lane.unsent as Entry;
    const { event } = entry;
    lane.unsent = entry.next;
    lane.consumer = this;
    lane.inFlight++;
    lane.slot.inFlight++;
    entry.deadline = now + this.options.ackTimeout;
    entry.sequence = ++this.#sequence;
    entry.extended = false;
    this.flights.set(event.position, entry);
    this.#flightBytes += entry.size;
    this.#batchBytes += entry.size + 3 * lane.key.length + 32;
    const replay = event.position <= lane.slot.replay;
    this.#batch.push({ event, key: lane.key, attempt: lane.attemptsOf(entry) + 1, epoch: lane.epoch, replay });
    return entry;
  }

  /** The delivery is no longer in flight. */
  land(entry: Entry): void {
    const { lane } = entry;
    this.flights.delete(entry.event.position);
    this.#flightBytes -= entry.size;
    if (entry.extended) this.#extended--;
    if (this.alone === entry) this.alone = undefined;
    lane.slot.inFlight--;
    if (--lane.inFlight > 0) return;
    lane.consumer = undefined;
    lane.halted = false;
    this.topUps.delete(lane);
  }

  extend(entry: Entry, now: number): void {
    if (!entry.extended) this.#extended++;
    entry.extended = true;
    if (this.alone === entry) this.alone = undefined;
    this.postpone(entry, now);
  }

  postpone(entry: Entry, now: number): void {
    entry.deadline = now + this.options.ackTimeout;
    this.flights.delete(entry.event.position);
    this.flights.set(entry.event.position, entry);
  }

  sendBatch(): void {
    if (this.#batch.length === 0) return;
    const deliveries = this.#batch.sort((a, b) => a.event.position - b.event.position);
    this.#batch = [];
    this.#batchBytes = 0;
    this.send({ deliveries });
  }

  sendHeartbeat(standing: Standing): void {
    this.heartbeatDue = false;
    this.toldCaughtUp = standing.caughtUp;
    this.send({ ...standing, voided: this.voided.splice(0) });
  }

  send(message: Message | undefined): void {
    const { receive } = this;
    this.receive = undefined;
    receive?.(message);
  }
}
