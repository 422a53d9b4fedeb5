import { invalidField } from "../errors/fields.js";
import { invalidMessage } from "./dispatch-error.js";
import {
  addIssue,
  checkFields,
  type Data,
  type FieldList,
  type Fields,
  type InputOf,
  type Issues,
  isRecord,
  type OutputOf,
} from "./fields.js";

/** The key of what a definition holds for the SDK alone. */
export const SPEC: unique symbol = Symbol("factline.spec");

/** Streams, types, subscriptions, schedules and metadata that start with this are the SDK's own. */
export const OWN = "factline.";

/** Reactors pass over the SDK's own streams, so a user's events must not go there. */
export function checkUserStream(stream: string): string {
  if (stream.startsWith(OWN)) throw invalidField("stream", `must not start with ${OWN}, which marks the SDK's own`);
  return stream;
}

export interface CommandMessage<Type extends string = string, Payload = unknown> {
  readonly kind: "command";
  readonly type: Type;
  readonly data: Payload;
}

export interface EventMessage<Type extends string = string, Payload = unknown> {
  readonly kind: "event";
  readonly type: Type;
  readonly data: Payload;
}

/** The dispatch options that a rule can see. */
export interface RuleOptions {
  metadata?: Record<string, string>;
  locals?: Record<string, unknown>;
  effectiveAt?: Date | undefined;
}

/** Gives a complaint for each field at fault, or nothing when all is well. */
export type Rule<Payload> = (
  data: Payload,
  options: RuleOptions,
) => { [K in keyof Payload | ""]?: string } | undefined | false;

export type Parsed<M> = { ok: true; message: M } | { ok: false; issues: Issues };

export interface MessageSpec {
  kind: "command" | "event";
  type: string;
  fields: FieldList;
  rules: readonly Rule<Data>[];
}

/** The data of a command or event, as its handlers get it. */
export type DataOf<D extends { fields: Fields }> = D extends unknown ? OutputOf<D["fields"]> : never;

/** What commands and events have in common. Calling it makes a message, which is validated when it is used. */
export interface Maker<F extends Fields, Made, Valid> {
  (data: InputOf<F>): Made;
  /** Makes a message of untrusted input, or throws a `DispatchError` with all issues. */
  parse(input: unknown, options?: RuleOptions): Valid;
  tryParse(input: unknown, options?: RuleOptions): Parsed<Valid>;
}

/** How much of a message's validation is behind it. A schema that transforms must not run twice. */
export type Passed = "nothing" | "fields" | "all";

export class Message<S extends MessageSpec = MessageSpec> {
  readonly type: string;
  readonly data: Data;
  readonly #spec: S;
  readonly #passed: Passed;

  constructor(spec: S, data: Data, passed: Passed) {
    this.type = spec.type;
    this.data = data;
    this.#spec = spec;
    this.#passed = passed;
  }

  get kind(): S["kind"] {
    return this.#spec.kind;
  }

  get spec(): S {
    return this.#spec;
  }

  /** The message with its defaults filled in. Throws when a field or a rule is at fault. */
  validated(options: RuleOptions): Message<S> {
    const parsed = this.check(options);
    if (!parsed.ok) throw invalidMessage(this.kind, this.type, parsed.issues);
    return parsed.message;
  }

  check(options: RuleOptions): Parsed<Message<S>> {
    if (this.#passed === "all") return { ok: true, message: this };
    const spec = this.#spec;
    const checked = this.#passed === "fields" ? { data: this.data } : checkFields(spec.fields, this.data);
    if (checked.issues) return { ok: false, issues: checked.issues };
    let issues: Issues | undefined;
    for (const rule of spec.rules) {
      for (const [field, complaint] of Object.entries(rule(checked.data, options) || {})) {
        if (complaint) issues = addIssue(issues, field, complaint);
      }
    }
    return issues ? { ok: false, issues } : { ok: true, message: new Message(spec, checked.data, "fields") };
  }
}

/** Refuses what no definition of that kind has made. */
export function asMessage<S extends MessageSpec>(value: unknown, kind: S["kind"]): Message<S> {
  if (value instanceof Message && value.kind === kind) return value;
  throw invalidField(kind, `must be made by calling a definition that ${kind}() gave, but is ${describeValue(value)}`);
}

/** Names what stands where a message should, without showing its data. */
export function describeValue(value: unknown): string {
  if (value === undefined || value === null) return String(value);
  if (value instanceof Message) return `the ${value.kind} ${value.type}`;
  const spec = (value as { [SPEC]?: MessageSpec })[SPEC];
  if (spec) return `the definition ${spec.type}, not called`;
  if (typeof value !== "object") return `a value of type ${typeof value}`;
  return value.constructor && value.constructor !== Object
    ? `an instance of ${value.constructor.name}`
    : "a plain object";
}

/** Refuses what is no definition of that kind. */
export function specOf<S extends MessageSpec>(definition: { readonly [SPEC]: S }, kind: S["kind"]): S {
  if (definition?.[SPEC]?.kind === kind) return definition[SPEC];
  throw invalidField(kind, `must be a definition that ${kind}() gave`);
}

export function checkTypeName(type: string): string {
  if (typeof type !== "string" || type === "") throw invalidField("type", "must be a string that is not empty");
  if (type.startsWith("$") || type.startsWith(OWN)) throw invalidField("type", `must not start with $ or ${OWN}`);
  return type;
}

/** The parts of a definition that do not depend on its kind. */
export function createMaker<S extends MessageSpec>(spec: S, fields: Fields): object {
  const make = (input: unknown): Message<S> => {
    if (!isRecord(input)) return new Message(spec, input as Data, "nothing");
    const data: Data = {};
    for (const [name] of spec.fields) if (input[name] !== undefined) data[name] = input[name];
    return new Message(spec, data, "nothing");
  };
  return Object.assign(make, {
    [SPEC]: spec,
    kind: spec.kind,
    type: spec.type,
    fields,
    parse: (input: unknown, options: RuleOptions = {}) => make(input).validated(options),
    tryParse: (input: unknown, options: RuleOptions = {}) => make(input).check(options),
  });
}
