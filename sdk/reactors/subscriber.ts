import type { RecordedEvent } from "../client/events.js";
import type { Store } from "../client/store.js";
import type { EventSpec } from "../messages/event.js";
import type { Logger } from "../messages/log.js";
import type { EventMessage, SPEC } from "../messages/message.js";
import type { Follower } from "../routing/consistency.js";
import type { Dispatcher } from "../routing/dispatcher.js";
import type { Sender } from "./context.js";
import type { Duty } from "./worker.js";

/** What a running app offers to its reactors, projections and processes. */
export interface Running {
  store: Store;
  logger: Logger;
  sender: Sender;
  dispatcher: Dispatcher;
  upcast(event: RecordedEvent): EventMessage;
}

export interface SubscriberSpec {
  follower: Follower;
  /** The events that it has handlers for. */
  events: readonly EventSpec[];
  handles(event: EventSpec): boolean;
  duties(app: Running): Duty[];
  /** Makes the events past `after` come again. A process has none. */
  reset?(app: Running, after: number): Promise<void>;
}

/** A reactor, a projection or a process, as an app takes it. */
export interface Subscriber<Kind extends Follower["kind"] = Follower["kind"]> {
  readonly kind: Kind;
  readonly name: string;
  readonly [SPEC]: SubscriberSpec;
}
