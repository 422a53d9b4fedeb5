import { invalidField } from "../errors/fields.js";
import { checkOptions } from "../errors/options.js";
import type { Rejection } from "../messages/dispatch-error.js";
import type { AnyEvent, EventSpec } from "../messages/event.js";
import type { Data } from "../messages/fields.js";
import { type CommandMessage, type EventMessage, type MessageSpec, SPEC, specOf } from "../messages/message.js";
import { EventReader } from "../messages/reader.js";
import type { Due } from "../scheduling/stored-command.js";
import type { Lifespan } from "./lifespan.js";

export type Nothing = ReturnType<() => void>;

/** What a handler answers: an event, several, nothing or a rejection. Events follow those that it emitted. */
export type Answer = EventMessage | readonly EventMessage[] | Rejection | Nothing;

export interface CommandContext<State> {
  /** The instance's identity. */
  readonly id: string;
  /** The stream's version before this command. 0: it has no event yet. In a decision it is always 0. */
  readonly version: number;
  /** The app's time. */
  readonly now: Date;
  /** When a scheduled command fell due. */
  readonly dueAt: Date | undefined;
  readonly effectiveAt: Date | undefined;
  readonly metadata: Readonly<Record<string, string>>;
  readonly locals: Record<string, unknown>;
  /** Aborts when the dispatch times out or is cancelled. */
  readonly signal: AbortSignal;
  /** Adds an event, and gives the state with it applied. */
  emit(event: EventMessage): State;
  /** Schedules a command in the same commit as the events. It replaces this instance's one of that name. */
  schedule(name: string, command: CommandMessage, due: Due): void;
  /** Cancels this instance's scheduled command of that name, if any, in the same commit. */
  cancel(name: string): void;
}

export type Handler<State, Payload> = (
  state: State,
  command: Payload,
  context: CommandContext<State>,
) => Answer | Promise<Answer>;

/** The field that holds an instance's id, or a function that gives it. */
export type Identity<Payload = Data> =
  (keyof Payload & string) | { of(command: Payload): string | number | bigint | undefined }["of"];

export interface SnapshotOptions {
  /** Take a snapshot once this many events have come since the last. Default: only to hibernate. */
  every?: number;
  /** Raise it when the state's shape or an `apply` changes; older snapshots are then ignored. Default: 1. */
  schemaVersion?: number;
}

export type Apply = (state: unknown, event: Data, command: Data) => unknown;

/** How a state is made from events. Aggregates, use cases and decisions each have one. */
export interface Model {
  /** Whose state this is, in snapshots and in the cache. */
  kind: string;
  prefix: string;
  identity: Identity;
  initial(): unknown;
  snapshots?: SnapshotOptions | undefined;
  lifespan?: Lifespan | undefined;
  /** Set for a decision, whose state comes from the events with any of these tags, in any stream. */
  tags?(command: Data): readonly string[];
  applies: readonly (readonly [EventSpec, Apply])[];
  reader: EventReader<Apply>;
}

/** Runs around the append of a command's events, which tells whether it stored them. It throws to store nothing. */
export type Action = (
  input: { command: Data; events: readonly EventMessage[]; state: unknown },
  append: () => Promise<boolean>,
) => Promise<void>;

export interface Handling {
  command: MessageSpec;
  handler: Handler<unknown, Data>;
  action?: Action | undefined;
}

/** A command's type and the state that its dispatch gives back. */
export interface Routed<Type extends string = string, State = unknown> {
  type: Type;
  state: State;
}

/** Handles the commands named by `Type` on one kind of state: an aggregate, a use case or a decision. */
export interface Decider<State = unknown, Type extends string = string> {
  readonly [SPEC]: { model: Model; handlings: readonly Handling[]; types?: Routed<Type, State> };
}

export function createModel(settings: Omit<Model, "applies" | "reader">): Model {
  const { initial, identity, snapshots, prefix } = settings;
  if (typeof initial !== "function") throw invalidField("initial", "must be a function that makes the first state");
  if (!identity) throw invalidField("identity", "must name a field of the commands, or be a function");
  if (typeof prefix !== "string") throw invalidField("prefix", 'must be a string such as "account-"');
  checkOptions("snapshots", snapshots, { every: 1, schemaVersion: 1 });
  if (!((snapshots?.every ?? 1) >= 1)) throw invalidField("snapshots.every", "must be 1 or more");
  return { ...settings, applies: [], reader: new EventReader([]) };
}

export function withApply(model: Model, event: AnyEvent, apply: unknown): Model {
  const applies = [...model.applies, [specOf(event, "event"), apply as Apply] as const];
  return { ...model, applies, reader: new EventReader(applies) };
}
