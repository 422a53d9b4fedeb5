import type { RecordedEvent } from "../client/events.js";
import { invalidField } from "../errors/fields.js";
import { checkOptions } from "../errors/options.js";
import { type Data, type Fields, type Flat, type InputOf, listFields, type OutputOf } from "./fields.js";
import {
  checkTypeName,
  createMaker,
  type DataOf,
  type EventMessage,
  type Maker,
  type MessageSpec,
  type Rule,
  SPEC,
} from "./message.js";
import { EventReader } from "./reader.js";

export interface UpcastContext {
  metadata: Readonly<Record<string, string>>;
}

export interface EventSpec extends MessageSpec {
  kind: "event";
  version: number;
  handledBy: readonly string[];
  tags: ((data: Data) => readonly string[]) | undefined;
  upcasts: readonly { from: EventSpec; convert(old: Data, context: UpcastContext): Data }[];
}

export interface AnyEvent<Type extends string = string, F extends Fields = Fields> {
  readonly kind: "event";
  readonly type: Type;
  readonly version: number;
  readonly fields: F;
  readonly [SPEC]: EventSpec;
}

export interface EventDefinition<Type extends string, F extends Fields>
  extends AnyEvent<Type, F>,
    Maker<F, EventMessage<Type, InputOf<F>>, EventMessage<Type, OutputOf<F>>> {
  /** The same event with a rule across fields, which runs before it is stored. */
  rule(rule: Rule<OutputOf<F>>): EventDefinition<Type, F>;
  /** The same event, stored with these tags. */
  tagged(tags: (data: OutputOf<F>) => readonly string[]): EventDefinition<Type, F>;
  /** The same event, which stored events of `older`, and of whatever that upcasts, are read as. */
  upcasts<Old extends AnyEvent>(
    older: Old,
    convert: (old: DataOf<Old>, context: UpcastContext) => OutputOf<F>,
  ): EventDefinition<Type, F>;
  /** The data of an event that was read from the store, upcast; `undefined` for an event of another type. */
  read(recorded: RecordedEvent): OutputOf<F> | undefined;
}

export interface EventOptions<From extends Fields, Drop> {
  /** A command or event whose fields this one has too. Default: none. */
  from?: { fields: From };
  /** Fields of `from` to leave out. Default: none. */
  drop?: readonly Drop[];
  /** Default: 1. */
  version?: number;
  /** The names of reactors, projections or processes without which an app refuses to start. Default: none. */
  handledBy?: readonly string[];
}

type Derived<From extends Fields, Drop, F extends Fields> = Flat<Omit<From, (Drop & string) | keyof F> & F>;

/** Defines an event: something that happened. */
export function event<
  const Type extends string,
  F extends Fields,
  From extends Fields = Record<never, never>,
  const Drop extends keyof From = never,
>(type: Type, own: F, options: EventOptions<From, Drop> = {}): EventDefinition<Type, Derived<From, Drop, F>> {
  checkOptions("an event", options, { from: 1, drop: 1, version: 1, handledBy: 1 });
  const { from, drop = [], version = 1, handledBy = [] } = options;
  if (!Number.isSafeInteger(version) || version < 1) throw invalidField("version", "must be a whole number from 1");
  listFields(type, own);
  const inherited: Fields = { ...from?.fields };
  for (const name of drop as readonly string[]) {
    if (!Object.hasOwn(inherited, name)) throw invalidField("drop", `names ${name}, which is no field of "from"`);
    delete inherited[name];
  }
  const fields = { ...inherited, ...own };
  // A new version that lost its tags unnoticed would slip past every decision that relies on them.
  const parent = (from as AnyEvent | undefined)?.[SPEC];
  const tags = parent?.kind === "event" && parent.type === type ? parent.tags : undefined;
  const named = { type: checkTypeName(type), fields: listFields(type, fields) };
  const spec: EventSpec = { kind: "event", ...named, rules: [], version, handledBy, tags, upcasts: [] };
  return define(spec, fields) as EventDefinition<Type, Derived<From, Drop, F>>;
}

function define(spec: EventSpec, fields: Fields): object {
  let reader: EventReader<true> | undefined;
  return Object.assign(createMaker(spec, fields), {
    version: spec.version,
    rule: (rule: Rule<Data>) => define({ ...spec, rules: [...spec.rules, rule] }, fields),
    tagged: (tags: EventSpec["tags"]) => define({ ...spec, tags }, fields),
    upcasts(older: AnyEvent, convert: EventSpec["upcasts"][number]["convert"]) {
      const from = older[SPEC];
      if (from.type === spec.type && from.version >= spec.version) {
        throw invalidField("version", `of ${spec.type} must be above ${from.version}, the one that it upcasts`);
      }
      return define({ ...spec, upcasts: [...spec.upcasts, { from, convert }] }, fields);
    },
    read(recorded: RecordedEvent) {
      reader ??= new EventReader([[spec, true]]);
      return reader.read(recorded)?.data;
    },
  });
}

/** The event that deleting a stream leaves behind. React to it to erase your own copies. */
export const StreamDeleted = define(
  { kind: "event", type: "$deleted", fields: [], rules: [], version: 1, handledBy: [], tags: undefined, upcasts: [] },
  {},
) as AnyEvent<"$deleted", Record<never, never>>;
