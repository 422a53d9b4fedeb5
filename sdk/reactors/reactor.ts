import type { Delivery, PartitionBy } from "../client/consumer-types.js";
import { invalidField } from "../errors/fields.js";
import { checkOptions, type Known } from "../errors/options.js";
import type { AnyEvent, EventSpec } from "../messages/event.js";
import type { Data } from "../messages/fields.js";
import { type DataOf, type EventMessage, OWN, SPEC } from "../messages/message.js";
import { EventReader } from "../messages/reader.js";
import { asHandler, Reaction, type ReactorContext } from "./context.js";
import type { FailurePolicy } from "./failure.js";
import {
  checkCount,
  FOLLOW_OPTIONS,
  type FollowOptions,
  type OneOrMore,
  termsOf,
  toFollower,
  withHandlers,
} from "./following.js";
import type { Running, Subscriber } from "./subscriber.js";
import type { Duty } from "./worker.js";

export interface ReactorOptions extends FollowOptions {
  /** Where it begins the first time: at the origin, at the head, or after a position. Default: `"origin"`. */
  start?: "origin" | "now" | number;
  /** What keeps its order. Default: `"stream"`. */
  partitionBy?: PartitionBy;
  /** The most events that `onBatch` gets at once. Default: 100. */
  batchSize?: number;
  /** Default: back off, and park the key after 8 attempts. */
  onFailure?: FailurePolicy;
  /** Runs in `app.reset`, before the events come again. Default: nothing. */
  beforeReset?(context: { namespace: string }): unknown;
}

const OPTIONS: Known<ReactorOptions> = {
  ...FOLLOW_OPTIONS,
  start: 1,
  partitionBy: 1,
  batchSize: 1,
  onFailure: 1,
  beforeReset: 1,
};

/** One event of a batch. */
export type BatchItem<E extends AnyEvent> = E extends unknown
  ? { type: E["type"]; data: DataOf<E>; context: ReactorContext }
  : never;

/** A handler fails by throwing or by returning an `Error`. Each method gives a new reactor. */
export interface Reactor extends Subscriber<"reactor"> {
  on<E extends AnyEvent>(
    events: OneOrMore<E>,
    handler: (event: DataOf<E>, context: ReactorContext) => unknown,
  ): Reactor;
  /** Handles every event that no `on` names, upcast where the app knows its definition. */
  onAny(handler: (event: EventMessage, context: ReactorContext) => unknown): Reactor;
  /** Handles as many events at a time as have arrived, in order per key. It is the reactor's only handler. */
  onBatch<E extends AnyEvent>(events: OneOrMore<E>, handler: (batch: BatchItem<E>[]) => unknown): Subscriber<"reactor">;
}

type Handle = (event: Data, context: ReactorContext) => unknown;

interface Handlers {
  entries: readonly (readonly [EventSpec, Handle | undefined])[];
  any?: (event: EventMessage, context: ReactorContext) => unknown;
  batch?: (batch: BatchItem<AnyEvent>[]) => unknown;
}

/** Defines a reactor: code that runs at least once for each event. Its progress is kept under `name`. */
export function reactor(name: string, options: ReactorOptions = {}): Reactor {
  checkOptions("a reactor", options, OPTIONS);
  const follower = toFollower(name, "reactor", options);

  function assemble(handlers: Handlers): Reactor {
    const reader = new EventReader(handlers.entries);
    const duty = (app: Running): Duty => ({
      ...termsOf(follower, handlers.any ? {} : { types: reader.types }, options),
      batchSize: handlers.batch ? checkCount(options.batchSize ?? 100, "batchSize") : 1,
      onFailure: options.onFailure,
      handle: handlerOf(name, app, reader, handlers),
    });
    return {
      kind: "reactor",
      name,
      [SPEC]: {
        follower,
        events: handlers.entries.map(([spec]) => spec),
        handles: (event) => handlers.any !== undefined || reader.knows(event),
        duties: (app) => [duty(app)],
        async reset({ store }, after) {
          await options.beforeReset?.({ namespace: store.namespace });
          await store.subscriptions.reset(name, { after });
        },
      },
      on: (events, handler) =>
        assemble({ ...handlers, entries: withHandlers(name, handlers.entries, events, handler as Handle) }),
      onAny: (any) => assemble({ ...handlers, any }),
      onBatch(events, batch) {
        if (handlers.any || handlers.entries.length > 0) throw invalidField(name, "cannot have both onBatch and on");
        return assemble({ entries: withHandlers(name, [], events, undefined), batch: batch as Handlers["batch"] });
      },
    };
  }
  return assemble({ entries: [] });
}

function handlerOf(
  name: string,
  { store, sender, upcast }: Running,
  reader: EventReader<Handle | undefined>,
  { any, batch }: Handlers,
): Duty["handle"] {
  const contextOf = (delivery: Delivery, signal: AbortSignal): Reaction =>
    new Reaction(delivery, store.namespace, signal, name, sender);
  if (batch) {
    return (deliveries, signal) => {
      const items: BatchItem<AnyEvent>[] = [];
      for (const delivery of deliveries) {
        const read = delivery.event.stream.startsWith(OWN) ? undefined : reader.read(delivery.event);
        if (read) items.push({ type: read.type, data: read.data, context: contextOf(delivery, signal) });
      }
      return items.length > 0 && asHandler(name, { event: undefined, inProjection: false }, () => batch(items));
    };
  }
  return (deliveries, signal) => {
    const delivery = deliveries[0] as Delivery;
    const { event } = delivery;
    if (event.stream.startsWith(OWN)) return undefined;
    const read = reader.read(event);
    const context = contextOf(delivery, signal);
    const handle = (): unknown => (read ? read.target?.(read.data, context) : any?.(upcast(event), context));
    return asHandler(name, { event, inProjection: false }, handle);
  };
}
