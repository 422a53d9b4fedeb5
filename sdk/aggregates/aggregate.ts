import { invalidField } from "../errors/fields.js";
import { checkOptions } from "../errors/options.js";
import type { AnyCommand } from "../messages/command.js";
import type { AnyEvent } from "../messages/event.js";
import { type DataOf, SPEC, specOf } from "../messages/message.js";
import type { Lifespan } from "./lifespan.js";
import {
  createModel,
  type Decider,
  type Handler,
  type Handling,
  type Identity,
  type Model,
  type Nothing,
  type SnapshotOptions,
  withApply,
} from "./model.js";

export interface AggregateOptions<State> {
  identity: Identity;
  initial(): State;
  /** What stands before the id in a stream's name. Default: the aggregate's name and a hyphen. */
  prefix?: string;
  /** Default: none. */
  snapshots?: SnapshotOptions;
  /** Default: for ever, within the app's `cacheSize`. */
  lifespan?: Lifespan<NoInfer<State>>;
}

/** Each method gives a new aggregate, and leaves this one as it is. */
export interface Aggregate<State, Type extends string = never> extends Decider<State, Type> {
  readonly name: string;
  /** How an event changes the state. Return the new state, or change the given one and return nothing. */
  apply<E extends AnyEvent>(
    event: E,
    apply: (state: State, event: DataOf<E>) => State | Nothing,
  ): Aggregate<State, Type>;
  handle<C extends AnyCommand>(command: C, handler: Handler<State, DataOf<C>>): Aggregate<State, Type | C["type"]>;
}

/** Defines an aggregate: a state made from one stream's events, which decides on commands one at a time. */
export function aggregate<State>(name: string, options: AggregateOptions<State>): Aggregate<State> {
  if (typeof name !== "string" || name === "") throw invalidField("name", "must be a string that is not empty");
  checkOptions("an aggregate", options, { identity: 1, initial: 1, prefix: 1, snapshots: 1, lifespan: 1 });
  const model = createModel({ ...options, kind: `aggregate:${name}`, prefix: options.prefix ?? `${name}-` });
  return assemble(name, model, []);
}

export function assemble<State, Type extends string>(
  name: string,
  model: Model,
  handlings: readonly Handling[],
): Aggregate<State, Type> {
  return {
    name,
    [SPEC]: { model, handlings },
    apply: (event, apply) => assemble(name, withApply(model, event, apply), handlings),
    handle: (command, handler) =>
      assemble(name, model, [
        ...handlings,
        { command: specOf(command, "command"), handler: handler as Handling["handler"] },
      ]),
  };
}
