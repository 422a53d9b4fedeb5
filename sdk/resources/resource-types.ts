import type { TransactionSql } from "postgres";
import type { Aggregate, AggregateOptions } from "../aggregates/aggregate.js";
import type { Handler, Nothing, Routed } from "../aggregates/model.js";
import type { CommandDefinition } from "../messages/command.js";
import type { EventDefinition } from "../messages/event.js";
import type { Fields, Flat, OutputOf } from "../messages/fields.js";
import type { EventMessage } from "../messages/message.js";
import type { Projection, ProjectionOptions } from "../projections/projection.js";
import type { TransactionOptions } from "../projections/transaction.js";
import type { Router } from "../routing/router.js";

/** An event of a resource: a list of its fields, or that and more. The identity is always among them. */
export type ResourceEvent<F extends Fields> =
  | readonly (keyof F & string)[]
  | {
      fields: readonly (keyof F & string)[];
      /** The stored type. Default: its key. */
      type?: string;
      /** Values that it gives to other fields. Default: none. */
      sets?: Partial<OutputOf<F>>;
      /** The instance no longer exists after it. Default: false. */
      removes?: boolean;
    };

export interface ResourceCommand<F extends Fields, EventName> {
  /** The identity is always among them. Default: those of the event that it emits. */
  fields?: readonly (keyof F & string)[];
  /** The event that the default handler answers with. Without one, the command needs a handler. */
  emits?: EventName;
  /** The instance must not exist yet. Default: it must exist. */
  creates?: boolean;
  /** Default: its key. */
  type?: string;
}

export interface ResourceOptions<F extends Fields, Id, E, C>
  extends Pick<AggregateOptions<ResourceState<F>>, "prefix" | "snapshots" | "lifespan"> {
  fields: F;
  identity: Id;
  events: E;
  commands: C;
}

/** The fields that events have set so far, or `null` while the instance does not exist. */
export type ResourceState<F extends Fields> = Partial<OutputOf<F>> | null;

type Listed<D> = D extends readonly (infer Name)[]
  ? Name
  : D extends { fields: readonly (infer Name)[] }
    ? Name
    : never;
type TypeOf<D, Key> = D extends { type: infer Type extends string } ? Type : Key & string;
type Some<F extends Fields, Names> = Flat<Pick<F, Names & keyof F>>;
type EventFields<F extends Fields, Id, D> = Some<F, Id | Listed<D>>;
type CommandFields<F extends Fields, Id, E, D> = D extends { fields: unknown }
  ? Some<F, Id | Listed<D>>
  : Some<F, Id | (D extends { emits: infer Name extends keyof E } ? Listed<E[Name]> : never)>;
type RoutesOf<C, State> = { [K in keyof C]: Routed<TypeOf<C[K], K>, State> }[keyof C];

export interface ResourceProjectionOptions<EventName> extends ProjectionOptions {
  /** Default: the resource's name. */
  name?: string;
  /** Default: the resource's name. */
  table?: string;
  /** Events to leave out, perhaps to give them handlers of your own. Default: none. */
  except?: readonly EventName[];
}

export interface ActionContext<State> {
  sql: TransactionSql;
  /** The events that are about to be stored, and the state with them applied. */
  events: readonly EventMessage[];
  state: State;
}

/** Each method gives a new resource, and leaves this one as it is. */
export interface Resource<F extends Fields, Id, E, C> {
  readonly commands: { [K in keyof C]: CommandDefinition<TypeOf<C[K], K>, CommandFields<F, Id, E, C[K]>> };
  readonly events: { [K in keyof E]: EventDefinition<TypeOf<E[K], K>, EventFields<F, Id, E[K]>> };
  readonly aggregate: Aggregate<ResourceState<F>, RoutesOf<C, unknown>["type"]>;
  readonly router: Router<RoutesOf<C, ResourceState<F>>>;
  /** A table with a row of JSON for each instance that exists. */
  projection(options: ResourceProjectionOptions<keyof E>): Projection;
  /** Replaces a command's handler. */
  handle<K extends keyof C>(
    command: K,
    handler: Handler<ResourceState<F>, OutputOf<CommandFields<F, Id, E, C[K]>>>,
  ): Resource<F, Id, E, C>;
  /** Replaces how an event changes the state, in the aggregate and in the projection. */
  apply<K extends keyof E>(
    event: K,
    apply: (state: ResourceState<F>, event: OutputOf<EventFields<F, Id, E[K]>>) => ResourceState<F> | Nothing,
  ): Resource<F, Id, E, C>;
  /** Runs `action` in a transaction that commits only if the command's events are stored. It may return a rejection. */
  action<K extends keyof C>(
    command: K,
    options: TransactionOptions,
    action: (command: OutputOf<CommandFields<F, Id, E, C[K]>>, context: ActionContext<ResourceState<F>>) => unknown,
  ): Resource<F, Id, E, C>;
  /** Leaves commands out. */
  without<K extends keyof C>(...commands: K[]): Resource<F, Id, E, Omit<C, K>>;
}
