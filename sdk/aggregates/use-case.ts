import { invalidField } from "../errors/fields.js";
import { checkOptions } from "../errors/options.js";
import type { AnyCommand } from "../messages/command.js";
import type { AnyEvent } from "../messages/event.js";
import { type DataOf, SPEC, specOf } from "../messages/message.js";
import { type Lifespan, stateless } from "./lifespan.js";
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

interface OneCommandOptions<State, Payload> {
  /** What stands before the id in the name of the stream that gets the events, such as `"account-"`. */
  prefix: string;
  identity: Identity<Payload>;
  initial(): State;
}

export interface UseCaseOptions<State, Payload> extends OneCommandOptions<State, Payload> {
  /** Default: none. */
  snapshots?: SnapshotOptions;
  /** Default: `stateless`. */
  lifespan?: Lifespan<NoInfer<State>>;
}

export interface DecisionOptions<State, Payload> extends OneCommandOptions<State, Payload> {
  /** The state is made from the events that have any of these tags. */
  tags(command: Payload): readonly string[];
}

/** A use case or decision that has yet to get its handler. `More` is what `apply` gets after the event. */
export interface Draft<State, C extends AnyCommand, More extends unknown[] = []> {
  apply<E extends AnyEvent>(
    event: E,
    apply: (state: State, event: DataOf<E>, ...more: More) => State | Nothing,
  ): Draft<State, C, More>;
  handle(handler: Handler<State, DataOf<C>>): Decider<State, C["type"]>;
}

/** One command with a small state of its own, made from a stream that it may share with others. */
export function useCase<C extends AnyCommand, State>(
  command: C,
  options: UseCaseOptions<State, DataOf<C>>,
): Draft<State, C> {
  checkOptions("a use case", options, { prefix: 1, identity: 1, initial: 1, snapshots: 1, lifespan: 1 });
  const settings = { ...options, lifespan: options.lifespan ?? stateless, kind: `use-case:${command.type}` };
  return draft(command, createModel(settings as Omit<Model, "applies" | "reader">));
}

/** One command that is decided over tagged events of any streams, and stored only if no more have come since. */
export function decision<C extends AnyCommand, State>(
  command: C,
  options: DecisionOptions<State, DataOf<C>>,
): Draft<State, C, [command: DataOf<C>]> {
  checkOptions("a decision", options, { prefix: 1, identity: 1, initial: 1, tags: 1 });
  if (typeof options.tags !== "function") throw invalidField("tags", "must be a function of the command");
  const settings = { ...options, lifespan: stateless, kind: `decision:${command.type}` };
  return draft(command, createModel(settings as Omit<Model, "applies" | "reader">));
}

function draft<State, C extends AnyCommand, More extends unknown[]>(command: C, model: Model): Draft<State, C, More> {
  return {
    apply: (event, apply) => draft(command, withApply(model, event, apply)),
    handle: (handler) => ({
      [SPEC]: { model, handlings: [{ command: specOf(command, "command"), handler: handler as Handling["handler"] }] },
    }),
  };
}
