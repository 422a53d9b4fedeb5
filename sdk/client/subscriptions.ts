import type { Span } from "../time/span.js";
import type { CallOptions, Connection } from "./connection.js";
import type { Consumer, PartitionBy, SubscribeOptions } from "./consumer-types.js";
import type { Filter } from "./events.js";
import type { Listing } from "./listing.js";

export interface SubscriptionInfo {
  name: string;
  filters: Filter[];
  partitionBy: PartitionBy;
  /** Every matching event up to here is handled, except those of held keys. */
  checkpoint: number;
  /** How many positions the head is past the checkpoint. */
  lag: number;
  /** How many consumers are connected, on all servers. */
  consumers: number;
  parkedCount: number;
}

export interface ParkedKey {
  key: string;
  /** The position of the event that failed. */
  position: number;
  attempts: number;
  error: string;
  parkedAt: Date;
}

export interface Subscriptions {
  /** Gives `undefined` when there is none of that name. */
  get(name: string, options?: CallOptions): Promise<SubscriptionInfo | undefined>;
  list(options?: CallOptions): Listing<SubscriptionInfo>;
  /** Forgets the subscription. Its consumers fail with `SUBSCRIPTION_NOT_FOUND`. */
  delete(name: string, options?: CallOptions): Promise<void>;
  /** Delivers again every event past `after` (default: 0), marked `replay`. */
  reset(name: string, options?: CallOptions & { after?: number }): Promise<void>;
  listParked(name: string, options?: CallOptions): Listing<ParkedKey>;
  /** Delivers a parked key again, or without `key` all of them. Gives how many. */
  retryParked(name: string, key?: string, options?: CallOptions): Promise<number>;
  /** Passes over the event that parked the key. Gives false when the key is not parked. */
  skipParked(name: string, key: string, options?: CallOptions): Promise<boolean>;
  /** Waits until the subscriptions have handled the events, and names those that have not by `timeout` (default: 5 s). */
  waitFor(
    names: readonly string[],
    positions: readonly number[],
    options?: CallOptions & { timeout?: Span },
  ): Promise<string[]>;
}

export interface SubscriptionClient {
  subscribe(name: string, options?: SubscribeOptions): Consumer;
  subscriptions: Subscriptions;
  /** Closes every open consumer cleanly. */
  close(): Promise<void>;
}

export function createSubscriptionClient(_connection: Connection): SubscriptionClient {
  return { close: async () => {} } as SubscriptionClient;
}
