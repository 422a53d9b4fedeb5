import type { Nothing } from "../aggregates/model.js";
import type { DispatchError } from "../messages/dispatch-error.js";
import type { AnyEvent } from "../messages/event.js";
import type { Data } from "../messages/fields.js";
import type { CommandMessage, DataOf } from "../messages/message.js";
import type { EventReader } from "../messages/reader.js";
import type { EventContext } from "../reactors/context.js";
import type { FailurePolicy, Verdict } from "../reactors/failure.js";
import type { FollowOptions, OneOrMore } from "../reactors/following.js";
import type { Subscriber } from "../reactors/subscriber.js";
import type { Due } from "../scheduling/stored-command.js";

/** Nothing here takes effect before the handler has returned, and then all of it does, in one commit. */
export interface ProcessContext extends EventContext {
  /** The instance's id. */
  readonly id: string;
  /** The app's time. */
  readonly now: Date;
  send(command: CommandMessage): void;
  /** Sets a timer that sends `command`. It replaces the instance's timer of that name. */
  schedule(name: string, command: CommandMessage, due: Due): void;
  /** Cancels the instance's timer of that name, if it has one. */
  cancel(name: string): void;
  /** Ends the instance: its state and timers go, and its commands are still sent. */
  stop(): void;
}

export interface CommandFailure<State> {
  /** `error.rejected` tells a handler's no from other failures. */
  error: DispatchError;
  command: { type: string; data: Data };
  /** The instance's id. */
  id: string;
  /** `undefined` when the step that sent the command also stopped the instance. */
  state: State | undefined;
  /** Which try of this step it was, from 1. */
  attempt: number;
}

/** Gives up on a command, and sends others in place of it and of those that were to follow it. */
export interface Compensation<State> {
  compensate: CommandMessage | readonly CommandMessage[];
  /** Default: as it is. */
  state?: State;
  /** Ends the instance too. Default: false. */
  stop?: boolean;
}

export interface ProcessOptions<State> extends FollowOptions {
  initial(): State;
  /** Where it begins the first time: at the origin, at the head, or after a position. Default: `"origin"`. */
  start?: "origin" | "now" | number;
  /** Fail on a start for a running instance, and on any other event for one that is not running. Default: false. */
  strict?: boolean;
  /** The version of the state's shape. Default: 1. */
  version?: number;
  /** Brings a state that was stored under an older `version` up to date. */
  upgrade?(old: unknown, version: number): NoInfer<State>;
  /** For a handler that fails. Default: back off, and park the instance after 8 attempts. */
  onFailure?: FailurePolicy;
  /** For a command that is rejected or fails. Default: the same. */
  onCommandFailure?: FailurePolicy<CommandFailure<NoInfer<State>>, Verdict | Compensation<NoInfer<State>>>;
}

/** The instances that an event goes to: one, several, or with `undefined` none. */
export type Correlate<Payload> = (event: Payload, context: EventContext) => string | readonly string[] | undefined;

/** Returns the new state, or nothing to keep the given one with whatever changes it has. */
export type ProcessHandler<State, Payload> = (
  state: State,
  event: Payload,
  context: ProcessContext,
) => State | Error | Nothing | Promise<State | Error | Nothing>;

type AddClause<State> = <E extends AnyEvent>(
  events: OneOrMore<E>,
  ids: Correlate<DataOf<E>>,
  handler?: ProcessHandler<State, DataOf<E>>,
  options?: { strict?: boolean },
) => ProcessManager<State>;

/** Each method gives a new process manager, and leaves this one as it is. */
export interface ProcessManager<State> extends Subscriber<"process"> {
  /** These events start an instance. One that is running already continues. */
  start: AddClause<State>;
  /** These events continue an instance. One that is not running ignores them. */
  on: AddClause<State>;
  /** These events end an instance, and cancel its timers. */
  stop: AddClause<State>;
}

export interface Clause {
  kind: "start" | "on" | "stop";
  ids: Correlate<Data>;
  handler: ProcessHandler<unknown, Data> | undefined;
  strict: boolean;
}

export interface ProcessSpec {
  name: string;
  options: ProcessOptions<unknown>;
  reader: EventReader<Clause>;
}
