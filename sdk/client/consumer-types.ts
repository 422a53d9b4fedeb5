import type { Span } from "../time/span.js";
import type { CallOptions } from "./connection.js";
import type { Filter, RecordedEvent } from "./events.js";

/** What an event's key is. Events of one key are delivered in order, to one consumer at a time. */
export type PartitionBy = "stream" | "none" | "correlation-id" | { metadata: string };

export interface SubscribeOptions extends CallOptions {
  /** Default: every event. */
  filter?: Filter | readonly Filter[];
  /** Where a new subscription starts: at the origin, at the head, or after a position. Default: `"origin"`. */
  start?: "origin" | "now" | number;
  /** Default: `"stream"`. */
  partitionBy?: PartitionBy;
  /** The most unacked deliveries with this consumer. Default: 256. */
  maxInFlight?: number;
  /** The most unacked deliveries of one key. Default: 1. */
  maxInFlightPerKey?: number;
  /** How long a delivery may go without an answer or an `extend()`. Default: 30 s. */
  ackTimeout?: Span;
  /** How often an event is delivered before its key is parked. Default: 10. */
  maxAttempts?: number;
  /** Leave every payload as bytes. Default: JSON is decoded. */
  raw?: boolean;
}

export interface NackOptions {
  /** Deliver the event again, hold its key for an operator, or count it as handled. Default: `"retry"`. */
  action?: "retry" | "park" | "skip";
  /** How long a retry waits. Default: not at all. */
  delay?: Span;
  /** Why it failed. It is shown with the parked key. */
  error?: unknown;
}

/** One event, handed to this consumer. Only its first `ack()` or `nack()` counts. */
export interface Delivery {
  readonly event: RecordedEvent;
  readonly key: string;
  /** Which try this is, from 1. */
  readonly attempt: number;
  /** True when the event comes again because of a reset. */
  readonly replay: boolean;
  /**
   * True once the event is no longer this consumer's to handle: the connection was lost, or an earlier event of
   * its key failed. It will be delivered again, in order. Loops never yield a delivery that is already void.
   */
  readonly void: boolean;
  ack(): void;
  nack(options?: NackOptions): void;
  /** Restarts the ack timeout. */
  extend(): void;
}

/** Deliveries to loop over, once. It reconnects by itself. Leaving the loop closes it. */
export interface Consumer extends AsyncIterable<Delivery> {
  /** Resolves once the subscription exists and this consumer has joined it. */
  readonly ready: Promise<void>;
  /** The same deliveries, as many at a time as have arrived. Use this or the plain loop, not both. */
  batches(): AsyncIterable<Delivery[]>;
  /** Ends the loop, and resolves once the acks made so far are stored. Unacked deliveries go to another consumer. */
  close(): Promise<void>;
}
