import { mapField } from "../errors/fields.js";
import { checkOptions } from "../errors/options.js";
import type { Clock } from "../time/clock.js";
import { checkNamespace } from "../wire/namespace.js";
import {
  APPEND_MANY_OPTIONS,
  APPEND_OPTIONS,
  type AppendManyOptions,
  type AppendManyResult,
  type AppendOptions,
  type AppendResult,
  type StreamAppend,
  sendAppend,
  toWireStream,
} from "./append.js";
import type { Channel } from "./channel.js";
import { Connection } from "./connection.js";
import type { Consumer, SubscribeOptions } from "./consumer-types.js";
import type { NewEvent } from "./events.js";
import { Pipeline } from "./pipeline.js";
import {
  type EventRead,
  type NamespaceRead,
  type ReadAllOptions,
  type ReadOptions,
  readAll,
  readStream,
  type Watch,
  type WatchOptions,
  watch,
} from "./reads.js";
import { createSchedules, type Schedules } from "./schedules.js";
import { createSnapshots, type Snapshots } from "./snapshots.js";
import { createStreams, type Streams } from "./streams.js";
import { createSubscriptionClient, type Subscriptions } from "./subscriptions.js";

/** One namespace of an event store. Every failure is a `FactlineError`. */
export interface Store {
  readonly namespace: string;
  /** Stores events in one stream, all or nothing. It resolves once they are on disk. */
  append(stream: string, events: readonly NewEvent[], options?: AppendOptions): Promise<AppendResult>;
  /** Stores events in several streams, all or nothing. */
  appendMany(streams: readonly StreamAppend[], options?: AppendManyOptions): Promise<AppendManyResult>;
  /** Reads one stream. An absent stream has no events. */
  read(stream: string, options?: ReadOptions): EventRead;
  /** Reads the namespace in position order. */
  readAll(options?: ReadAllOptions): NamespaceRead;
  /** Follows new events, with no name and no acks, until the loop is left or the store closes. */
  watch(options?: WatchOptions): Watch;
  /** Joins a persistent subscription, creating it if need be. */
  subscribe(name: string, options?: SubscribeOptions): Consumer;
  readonly streams: Streams;
  readonly snapshots: Snapshots;
  readonly subscriptions: Subscriptions;
  readonly schedules: Schedules;
  /** A store for another namespace, on the same connection. It closes with this one, or alone. */
  withNamespace(namespace: string): Store;
  /** Waits briefly for the appends in flight, stores the acks made so far, and ends every call. */
  close(): Promise<void>;
}

export interface StoreSettings {
  channel: Channel;
  namespace: string;
  clock: Clock;
  /** How long a call repeats itself, in milliseconds. */
  retryFor: number;
  /** Runs once the store has closed. */
  onClose(): void;
}

/** How long `close()` waits for appends that have no answer yet. */
const CLOSE_GRACE = 5000;

const connections = new WeakMap<Store, Connection>();

/** A store's RPCs and clock, for the parts of this package that need more than `Store` offers. */
export function connectionOf(store: Store): Connection | undefined {
  return connections.get(store);
}

export function createStore(settings: StoreSettings): Store {
  const { channel, namespace, clock, retryFor } = settings;
  const connection = new Connection(channel, checkNamespace(namespace, "namespace"), clock, retryFor);
  const pipeline = new Pipeline(connection);
  const subscriptionClient = createSubscriptionClient(connection);
  const children = new Set<Store>();
  let closing: Promise<void> | undefined;

  async function close(): Promise<void> {
    const closingChildren = [...children].map((child) => child.close());
    await Promise.all([pipeline.settled(CLOSE_GRACE), subscriptionClient.close(), ...closingChildren]);
    connection.close();
    settings.onClose();
  }

  const store: Store = {
    namespace,
    async append(stream, events, options = {}) {
      checkOptions("an append", options, APPEND_OPTIONS);
      const entry = toWireStream({ stream, events, expect: options.expect });
      const { streams, position, duplicate } = await sendAppend(pipeline, [entry], options);
      // A used key answers with the streams of the first request.
      const own = streams.length === 1 ? streams[0] : streams.find((candidate) => candidate.stream === stream);
      return { version: Number(own?.version ?? 0), position: Number(position), duplicate };
    },
    async appendMany(entries, options = {}) {
      checkOptions("appendMany", options, APPEND_MANY_OPTIONS);
      const response = await sendAppend(pipeline, mapField("streams", entries, toWireStream), options);
      const streams = response.streams.map(({ stream, version, eventCount }) => ({
        stream,
        version: Number(version),
        eventCount,
      }));
      return { position: Number(response.position), streams, duplicate: response.duplicate };
    },
    read: (stream, options = {}) => readStream(connection, pipeline, stream, options),
    readAll: (options = {}) => readAll(connection, options),
    watch: (options = {}) => watch(connection, options),
    subscribe: (name, options) => subscriptionClient.subscribe(name, options),
    streams: createStreams(connection, pipeline),
    snapshots: createSnapshots(connection, pipeline),
    subscriptions: subscriptionClient.subscriptions,
    schedules: createSchedules(connection),
    withNamespace(other) {
      connection.check(undefined);
      const child = createStore({ ...settings, namespace: other, onClose: () => children.delete(child) });
      children.add(child);
      return child;
    },
    close: () => (closing ??= close()),
  };
  connections.set(store, connection);
  return store;
}
