import assert from "node:assert";
import { Deliberation, foldNew, identify, type Occasion } from "../aggregates/deliberation.js";
import type { Decider } from "../aggregates/model.js";
import { invalidField } from "../errors/fields.js";
import { DispatchError, toDispatchError } from "../messages/dispatch-error.js";
import type { EventSpec } from "../messages/event.js";
import { asMessage, type CommandMessage, type EventMessage, type RuleOptions, SPEC } from "../messages/message.js";

export interface WhenOptions extends RuleOptions {
  /** What the handler gets as `now`. Default: the present. */
  now?: Date;
  dueAt?: Date;
}

/** Each check rejects with an `AssertionError` that shows the difference. */
export interface Then<State> {
  /** The command stores exactly these events; with none, it succeeds and stores nothing. */
  expect(...events: EventMessage[]): Promise<void>;
  expectState(state: State): Promise<void>;
  /** The command fails with this reason: a handler's, or one such as `invalid`. */
  expectRejection(reason: string): Promise<void>;
  /** The command schedules exactly these, by name. */
  expectScheduled(commands: Record<string, CommandMessage>): Promise<void>;
}

/** Tests a handler with no store: `history` makes the state, and `when` runs one command on it. */
export function given<State, Type extends string>(
  decider: Decider<State, Type>,
  ...history: EventMessage[]
): { when(command: CommandMessage<Type>, options?: WhenOptions): Then<State> } {
  if (!decider?.[SPEC]?.handlings)
    throw invalidField("given", "takes an aggregate, a use case or a decision; test the rest with testApp");
  return {
    when(command, options = {}) {
      const plain = (message: EventMessage | CommandMessage): object => {
        const { type, data } = asMessage(message, message?.kind ?? "event").validated(options);
        return { type, data };
      };
      const succeeded = async (): Promise<Deliberation> => {
        const outcome = await decide(decider, history, command, options);
        if (!(outcome instanceof DispatchError)) return outcome;
        if (outcome.reason === "crashed") throw outcome.cause;
        assert.fail(`Expected the command to succeed, but ${outcome.message}`);
      };
      return {
        async expect(...events) {
          assert.deepStrictEqual((await succeeded()).events.map(shown), events.map(plain));
        },
        async expectState(state) {
          assert.deepStrictEqual((await succeeded()).state, state);
        },
        async expectScheduled(commands) {
          const timers = [...((await succeeded()).timers ?? [])];
          const actual = timers.flatMap(([name, set]) => (set ? [[name, shown(set.command)]] : []));
          const wanted = Object.entries(commands).map(([name, one]) => [name, plain(one)]);
          assert.deepStrictEqual(Object.fromEntries(actual), Object.fromEntries(wanted));
        },
        async expectRejection(reason) {
          const outcome = await decide(decider, history, command, options);
          const failed = outcome instanceof DispatchError;
          if (failed && outcome.reason === "crashed" && reason !== "crashed") throw outcome.cause;
          assert.deepStrictEqual(failed ? { reason: outcome.reason } : { events: outcome.events.map(shown) }, {
            reason,
          });
        },
      };
    },
  };
}

function shown({ type, data }: { type: string; data: unknown }): object {
  return { type, data };
}

async function decide(
  decider: Decider,
  history: readonly EventMessage[],
  given: CommandMessage,
  options: WhenOptions,
): Promise<Deliberation | DispatchError> {
  const { model, handlings } = decider[SPEC];
  const handling = handlings.find(({ command }) => command.type === given.type);
  if (!handling) assert.fail(`${model.kind} has no handler for ${given.type}.`);
  const past = history.map((event) => asMessage<EventSpec>(event, "event").validated(options));
  const admit: Occasion["admit"] = (command) => asMessage(command, "command").validated(options);
  try {
    const occasion: Occasion = {
      command: admit(given),
      metadata: options.metadata ?? {},
      locals: options.locals ?? {},
      effectiveAt: options.effectiveAt,
      dueAt: options.dueAt,
      signal: new AbortController().signal,
      now: () => options.now?.getTime() ?? Date.now(),
      admit,
    };
    const { data } = occasion.command;
    const tags = model.tags?.(data);
    const state = past
      .filter((event) => !tags || event.spec.tags?.(event.data).some((tag) => tags.includes(tag)))
      .reduce((before, event) => foldNew(model, before, event, occasion), model.initial());
    const id = identify(model.identity, occasion.command);
    const decided = new Deliberation(model, occasion, id, tags ? 0 : past.length, state);
    decided.conclude(await handling.handler(state, data, decided));
    return decided;
  } catch (failure) {
    return toDispatchError(failure, given.type);
  }
}
