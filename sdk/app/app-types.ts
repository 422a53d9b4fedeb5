import type { Decider, Routed } from "../aggregates/model.js";
import type { AsOf } from "../aggregates/replay.js";
import type { CallOptions } from "../client/connection.js";
import type { Store } from "../client/store.js";
import type { AnyEvent } from "../messages/event.js";
import type { Logger } from "../messages/log.js";
import type { CommandMessage, EventMessage } from "../messages/message.js";
import type { ProcessManager } from "../processes/process-types.js";
import type { FailurePolicy } from "../reactors/failure.js";
import type { Subscriber } from "../reactors/subscriber.js";
import type {
  DispatchDefaults,
  DispatchOptions,
  DispatchResult,
  Middleware,
  Outcome,
} from "../routing/dispatch-types.js";
import type { PublishOptions, PublishResult } from "../routing/publish.js";
import type { AnyRouter } from "../routing/router.js";
import type { Due } from "../scheduling/stored-command.js";
import type { Span } from "../time/span.js";
import type { NewScheduledCommand, ScheduledFailure, ScheduleOptions, UpcomingCommand } from "./scheduled-commands.js";

/** All of an app but its store. It holds no state, so one definition can run for any number of tenants. */
export interface AppDefinition<R extends Routed = Routed> {
  /** Tells apart different apps in one namespace, each with scheduled commands of its own. Default: `"app"`. */
  name?: string;
  router?: AnyRouter<R>;
  reactors?: readonly Subscriber<"reactor">[];
  projections?: readonly Subscriber<"projection">[];
  processes?: readonly Subscriber<"process">[];
  /** Events that nothing above names, for `handledBy` to be checked and for `onAny` to be upcast. Default: none. */
  events?: readonly AnyEvent[];
  /** Runs around every dispatch, outside the routers' own. Default: none. */
  middleware?: readonly Middleware[];
  /** For dispatches whose call and route say nothing else. */
  defaults?: DispatchDefaults;
  /** With false, reactors, projections, processes and scheduled commands are left to other programs. Default: true. */
  background?: boolean;
  /** The most instances in the cache. Default: 10,000. */
  cacheSize?: number;
  /** How often a command is decided, when others keep appending first, before it fails. Default: 100. */
  maxAttempts?: number;
  /** For a scheduled command that is rejected or fails. Default: back off, and park it after 8 attempts. */
  onScheduledFailure?: FailurePolicy<ScheduledFailure>;
  /** Default: JSON Lines on standard error. */
  logger?: Logger;
}

export interface AppOptions<R extends Routed = Routed> extends AppDefinition<R> {
  /** The app never closes it. */
  store: Store;
}

/** No conditional type, which would keep an app with known routes from counting as a plain `App`. */
type StateOf<R extends Routed, Type> = (R & { type: Type })["state"];

export interface App<R extends Routed = Routed> {
  readonly store: Store;
  /** Checks the definition, and resolves once every reactor, projection and process is subscribed. An abort stops it. */
  start(options?: CallOptions): Promise<void>;
  /** Lets running handlers and commands finish. After `timeout` (default: 30 s) it aborts the handlers' signals. */
  stop(options?: { timeout?: Span }): Promise<void>;

  /** Runs a command, and resolves once its events are on disk. Throws a `DispatchError`. */
  dispatch<Type extends R["type"]>(
    command: CommandMessage<Type>,
    options?: DispatchOptions,
  ): Promise<DispatchResult<StateOf<R, Type>>>;
  /** The same, but it returns the `DispatchError`, whose `ok` is false. */
  tryDispatch<Type extends R["type"]>(
    command: CommandMessage<Type>,
    options?: DispatchOptions,
  ): Promise<Outcome<StateOf<R, Type>>>;
  /** Validates events that belong to no aggregate, and stores all or none. */
  publish(events: EventMessage | readonly EventMessage[], options?: PublishOptions): Promise<PublishResult>;
  /** An instance's state from the store, now or as of a version or time. An absent one has version 0. */
  load<State>(
    aggregate: Decider<State>,
    id: string | number | bigint,
    options?: AsOf & CallOptions,
  ): Promise<{ state: State; version: number }>;
  /** The state of a process's instance, or `undefined` when it is not running. */
  loadProcess<State>(process: ProcessManager<State>, id: string, options?: CallOptions): Promise<State | undefined>;

  /** Validates a command now, and dispatches it when it is due. */
  schedule(name: string, command: CommandMessage<R["type"]>, due: Due & ScheduleOptions): Promise<void>;
  /** Schedules all or none. */
  scheduleMany(
    commands: readonly (NewScheduledCommand & { command: CommandMessage<R["type"]> })[],
    options?: ScheduleOptions,
  ): Promise<void>;
  /** Gives false when the app has no pending command of that name. */
  cancelSchedule(name: string, options?: CallOptions): Promise<boolean>;
  /** The pending commands of the app, its aggregates and the processes, soonest first; by default 1,000 at most. */
  upcoming(options?: CallOptions & { dueBefore?: Date; limit?: number }): Promise<UpcomingCommand[]>;
  /** Fires all of the namespace's schedules that are due by `until`, and waits (default: 30 s) for their commands. */
  runDue(until: Date, options?: CallOptions & { timeout?: Span }): Promise<{ fired: number; behind: string[] }>;

  /** Runs a reactor's `beforeReset`, and has its events past `after` (default: 0) come again. An abort ends only the wait. */
  reset(reactor: Subscriber<"reactor">, options?: CallOptions & { after?: number }): Promise<void>;
  /** Empties a projection, and resolves once it has caught up again, parked keys aside. */
  rebuild(projection: Subscriber<"projection">, options?: CallOptions): Promise<void>;
}
