import { aggregate, assemble } from "../aggregates/aggregate.js";
import type { Action, Handling } from "../aggregates/model.js";
import { invalidField, quote } from "../errors/fields.js";
import { checkOptions } from "../errors/options.js";
import { command } from "../messages/command.js";
import { reject } from "../messages/dispatch-error.js";
import { event } from "../messages/event.js";
import type { Data, Fields } from "../messages/fields.js";
import { SPEC } from "../messages/message.js";
import { router } from "../routing/router.js";
import { toAction } from "./action.js";
import type { Resource, ResourceCommand, ResourceEvent, ResourceOptions } from "./resource-types.js";
import { resourceTable, type TableSource } from "./table.js";

type Events = Record<string, ResourceEvent<Fields>>;
type Commands = Record<string, ResourceCommand<Fields, string>>;

/** What a resource's methods can change, by the keys of its events and commands. */
interface Parts {
  applies: TableSource["applies"];
  handlers: Record<string, Handling["handler"]>;
  actions: Record<string, Action>;
}

/** Declares an entity once, and gives its commands, events, aggregate, routes and projection. */
export function resource<
  F extends Fields,
  const Id extends keyof F & string,
  const E extends Record<string, ResourceEvent<F>>,
  const C extends Record<string, ResourceCommand<F, keyof E>>,
>(name: string, options: ResourceOptions<F, Id, E, C>): Resource<F, Id, E, C> {
  return declare(name, options as never) as Resource<F, Id, E, C>;
}

function mapValues<T, U>(record: Record<string, T>, convert: (value: T, key: string) => U): Record<string, U> {
  return Object.fromEntries(Object.entries(record).map(([key, value]) => [key, convert(value, key)]));
}

function lookUp<T>(record: Record<string, T>, key: string, what: string): T {
  if (!Object.hasOwn(record, key)) throw invalidField(what, `${quote(key)} is not among the resource's`);
  return record[key] as T;
}

function declare(name: string, options: ResourceOptions<Fields, string, Events, Commands>): unknown {
  checkOptions("a resource", options, {
    fields: 1,
    identity: 1,
    events: 1,
    commands: 1,
    prefix: 1,
    snapshots: 1,
    lifespan: 1,
  });
  const { identity, prefix = `${name}-`, snapshots, lifespan } = options;
  const pick = (names: readonly string[]): Fields =>
    Object.fromEntries([identity, ...names].map((field) => [field, lookUp(options.fields, field, "field")]));
  const declared = mapValues(options.events, (one) => ("fields" in one ? one : { fields: one }));
  const events = mapValues(declared, ({ fields, type }, key) => event(type ?? key, pick(fields)));
  const allCommands = mapValues(options.commands, ({ fields, emits, type }, key) =>
    command(type ?? key, pick(fields ?? (emits === undefined ? [] : lookUp(declared, emits, "event").fields))),
  );

  const defaults: Parts = {
    applies: mapValues(
      declared,
      ({ sets, removes }) =>
        (state: unknown, data: Data) =>
          removes ? null : { ...(state as Data | null), ...data, ...structuredClone(sets) },
    ),
    handlers: mapValues(options.commands, ({ emits, creates = false }, key): Handling["handler"] => {
      const make = emits === undefined ? undefined : lookUp(events, emits, "event");
      return (state, data) => {
        if (!make) throw invalidField(key, "emits no event, so it needs a handler");
        if (creates === (state !== null)) return reject(creates ? "already_exists" : "not_found");
        return make(data);
      };
    }),
    actions: {},
  };

  function build(parts: Parts): unknown {
    const { applies, handlers, actions } = parts;
    let folding = aggregate<Data | null>(name, { identity, prefix, snapshots, lifespan, initial: () => null });
    for (const [key, one] of Object.entries(events)) folding = folding.apply(one, applies[key] as () => null);
    const commands = mapValues(handlers, (_, key) => lookUp(allCommands, key, "command"));
    const handlings = Object.entries(handlers).map(([key, handler]) => ({
      command: lookUp(commands, key, "command")[SPEC],
      handler,
      action: actions[key],
    }));
    const whole = assemble(name, folding[SPEC].model, handlings);
    const known = (key: string): string => lookUp(commands, key, "command") && key;
    return {
      commands,
      events,
      aggregate: whole,
      router: router().route(whole),
      projection: (given: Parameters<typeof resourceTable>[1]) =>
        resourceTable({ name, prefix, events, applies }, given),
      handle: (key: string, handler: Handling["handler"]) =>
        build({ ...parts, handlers: { ...handlers, [known(key)]: handler } }),
      apply: (key: string, apply: Parts["applies"][string]) =>
        lookUp(events, key, "event") && build({ ...parts, applies: { ...applies, [key]: apply } }),
      action: (key: string, ...given: Parameters<typeof toAction>) =>
        build({ ...parts, actions: { ...actions, [known(key)]: toAction(...given) } }),
      without(...keys: string[]) {
        const kept = { ...handlers };
        for (const key of keys) delete kept[known(key)];
        return build({ ...parts, handlers: kept });
      },
    };
  }
  return build(defaults);
}
