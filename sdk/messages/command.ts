import { type Data, type Fields, type InputOf, listFields, type OutputOf } from "./fields.js";
import {
  type CommandMessage,
  checkTypeName,
  createMaker,
  type Maker,
  type MessageSpec,
  type Rule,
  type SPEC,
} from "./message.js";

export interface AnyCommand<Type extends string = string, F extends Fields = Fields> {
  readonly kind: "command";
  readonly type: Type;
  readonly fields: F;
  readonly [SPEC]: MessageSpec;
}

export interface CommandDefinition<Type extends string, F extends Fields>
  extends AnyCommand<Type, F>,
    Maker<F, CommandMessage<Type, InputOf<F>>, CommandMessage<Type, OutputOf<F>>> {
  /** The same command with a rule across fields, which runs once every field is valid. */
  rule(rule: Rule<OutputOf<F>>): CommandDefinition<Type, F>;
}

/** Defines a command: a request that a handler may turn down. */
export function command<const Type extends string, F extends Fields>(
  type: Type,
  fields: F,
): CommandDefinition<Type, F> {
  const define = (spec: MessageSpec): object =>
    Object.assign(createMaker(spec, fields), {
      rule: (rule: Rule<Data>) => define({ ...spec, rules: [...spec.rules, rule] }),
    });
  const spec: MessageSpec = { kind: "command", type: checkTypeName(type), fields: listFields(type, fields), rules: [] };
  return define(spec) as CommandDefinition<Type, F>;
}
