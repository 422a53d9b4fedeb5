import { hasReason } from "../errors/factline-error.js";
import { checkOptions, type Known } from "../errors/options.js";
import { type Subscription, SubscriptionService } from "../gen/factline/v1/subscriptions_pb.js";
import { type Span, toMillis } from "../time/span.js";
import { timestampToDate, toDuration, toUint64 } from "../wire/scalars.js";
import type { CallOptions, Connection } from "./connection.js";
import { ReconnectingConsumer } from "./consumer.js";
import { fromWirePartition } from "./consumer-messages.js";
import type { Consumer, PartitionBy, SubscribeOptions } from "./consumer-types.js";
import type { Filter } from "./events.js";
import { type Listing, listing } from "./listing.js";
import { checkString, checkStrings } from "./payload.js";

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

const OPTIONS: Known<SubscribeOptions> = {
  filter: 1,
  start: 1,
  partitionBy: 1,
  maxInFlight: 1,
  maxInFlightPerKey: 1,
  ackTimeout: 1,
  maxAttempts: 1,
  raw: 1,
  signal: 1,
};

export function createSubscriptionClient(connection: Connection): SubscriptionClient {
  const consumers = new Set<Consumer>();
  return {
    subscribe(name, options = {}) {
      checkOptions("a subscription", options, OPTIONS);
      const consumer = new ReconnectingConsumer(connection, name, options);
      consumers.add(consumer);
      void consumer.ended.then(() => consumers.delete(consumer));
      return consumer;
    },
    subscriptions: createSubscriptions(connection),
    close: async () => void (await Promise.all([...consumers].map((consumer) => consumer.close()))),
  };
}

function createSubscriptions(connection: Connection): Subscriptions {
  const { method } = SubscriptionService;
  const named = (name: string): { name: string } => ({ name: checkString(name, "name") });
  return {
    async get(name, { signal } = {}) {
      try {
        const { subscription } = await connection.call(method.getSubscription, named(name), signal);
        return subscription && toInfo(subscription);
      } catch (error) {
        if (hasReason(error, "SUBSCRIPTION_NOT_FOUND")) return undefined;
        throw error;
      }
    },

    list: ({ signal } = {}) =>
      listing(async (pageToken) => {
        const page = await connection.call(method.listSubscriptions, { pageToken }, signal);
        return [page.subscriptions.map(toInfo), page.nextPageToken];
      }),

    async delete(name, { signal } = {}) {
      await connection.call(method.deleteSubscription, named(name), signal);
    },

    async reset(name, { after = 0, signal } = {}) {
      await connection.call(method.resetSubscription, { ...named(name), after: toUint64(after, "after") }, signal);
    },

    listParked: (name, { signal } = {}) =>
      listing(async (pageToken) => {
        const page = await connection.call(method.listParked, { ...named(name), pageToken }, signal);
        const parked = page.parked.map(({ key, position, attempts, error, parkedAt }) => ({
          key,
          position: Number(position),
          attempts,
          error,
          parkedAt: timestampToDate(parkedAt),
        }));
        return [parked, page.nextPageToken];
      }),

    async retryParked(name, key, { signal } = {}) {
      const request = { ...named(name), key: key === undefined ? key : checkString(key, "key") };
      return (await connection.call(method.retryParked, request, signal)).retried;
    },

    async skipParked(name, key, { signal } = {}) {
      const request = { ...named(name), key: checkString(key, "key") };
      // Never repeated: if the first call got through and the key's next event was parked, that would be skipped too.
      let skipped = false;
      for await (const response of connection.stream(method.skipParked, request, signal)) skipped = response.skipped;
      return skipped;
    },

    async waitFor(names, positions, { timeout = "5s", signal } = {}) {
      const request = {
        names: checkStrings(names, "names"),
        positions: positions.map((position) => toUint64(position, "positions")),
        timeout: toDuration(toMillis(timeout, "timeout")),
      };
      return (await connection.call(method.awaitSubscriptions, request, signal)).behind;
    },
  };
}

function toInfo(subscription: Subscription): SubscriptionInfo {
  const { name, filters, checkpoint, lag, consumers, parkedCount } = subscription;
  return {
    name,
    // Empty parts are left out, as whoever subscribed will have done.
    filters: filters.map(({ streams, streamPrefixes, types, tags, correlationId }) => {
      const parts = Object.entries({ streams, streamPrefixes, types, tags, correlationId });
      return Object.fromEntries(parts.filter(([, part]) => part.length > 0));
    }),
    partitionBy: fromWirePartition(subscription),
    checkpoint: Number(checkpoint),
    lag: Number(lag),
    consumers,
    parkedCount,
  };
}
