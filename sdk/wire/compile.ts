import { type DescField, type DescMessage, ScalarType } from "@bufbuild/protobuf";
import { FeatureSet_FieldPresence } from "@bufbuild/protobuf/wkt";
import type { Reader } from "./reader.js";
import { UNUSUAL, type Writer } from "./writer.js";

/**
 * Straight-line code for one message type. The library walks descriptors with closures that every type shares, which
 * V8 cannot specialise; that took three quarters of the time of a read. The source comes from our own descriptors alone.
 */
export interface Compiled {
  write(writer: Writer, message: unknown): void;
  read(reader: Reader, end: number): unknown;
}

/** How one kind of value is written and read. `N` stands for the field's number, and names its variables. */
interface Kind {
  wireType: 0 | 2;
  zero: string;
  isSet(value: string): string;
  write(value: string): string;
  read: string;
}

const integer = (most: number): Kind => ({
  wireType: 0,
  zero: "0",
  isSet: (value) => `${value} !== 0`,
  write: (value) => `w.int(${value}, ${most});`,
  read: `r.int(${most})`,
});

const LONG: Kind = {
  wireType: 0,
  zero: "0n",
  isSet: (value) => `${value} !== 0n`,
  write: (value) => `w.long(${value});`,
  read: "BigInt(r.varint())",
};

const SCALARS: Partial<Record<ScalarType, Kind>> = {
  [ScalarType.INT32]: integer(0x7fffffff),
  [ScalarType.UINT32]: integer(0xffffffff),
  [ScalarType.INT64]: LONG,
  [ScalarType.UINT64]: LONG,
  [ScalarType.BOOL]: {
    wireType: 0,
    zero: "false",
    isSet: (value) => value,
    write: (value) => `w.varint(${value} ? 1 : 0);`,
    read: "r.varint() !== 0",
  },
  [ScalarType.STRING]: {
    wireType: 2,
    zero: '""',
    isSet: (value) => `${value} !== ""`,
    write: (value) => `w.string(${value});`,
    read: "(textN = r.string(textN))",
  },
  [ScalarType.BYTES]: {
    wireType: 2,
    zero: "NO_BYTES",
    isSet: (value) => `${value}.length !== 0`,
    write: (value) => `w.bytes(${value});`,
    read: "r.bytes()",
  },
};

const delimited = (body: string): string =>
  `{ const start = w.open(guessN); ${body} guessN = w.close(start, guessN); }`;

const MESSAGE: Kind = {
  wireType: 2,
  zero: "undefined",
  isSet: () => "true",
  write: (value) => delimited(`writeN(w, ${value});`),
  read: "readN(r, r.end())",
};

const compiled = new WeakMap<DescMessage, Compiled | undefined>();

/** Gives nothing for a type that uses what the protocol does not, or where making code at run time is forbidden. */
export function compile(schema: DescMessage): Compiled | undefined {
  if (compiled.has(schema)) return compiled.get(schema);
  // Set first, so that a type that contains itself ends the descent.
  compiled.set(schema, undefined);
  const nested = schema.fields.map((field) => field.message && compile(field.message));
  const supported = schema.fields.every((field, index) => kindOf(field) && (!field.message || nested[index]));
  if (!supported || !/^(factline\.|google\.protobuf\.(Timestamp|Duration)$)/.test(schema.typeName)) return undefined;
  try {
    const make = new Function("nested", "UNUSUAL", "NO_BYTES", sourceOf(schema));
    compiled.set(schema, make(nested, UNUSUAL, new Uint8Array(0)));
  } catch (error) {
    if (!(error instanceof EvalError)) throw error;
  }
  return compiled.get(schema);
}

function kindOf(field: DescField): Kind | undefined {
  if (field.fieldKind === "map" && (field.mapKey !== ScalarType.STRING || field.scalar !== ScalarType.STRING))
    return undefined;
  if (field.message) return MESSAGE;
  return SCALARS[field.scalar ?? ScalarType.INT32];
}

function sourceOf(schema: DescMessage): string {
  const each = (code: (field: DescField, kind: Kind, index: number) => string): string =>
    schema.fields
      .map((field, index) => ({ field, text: code(field, kindOf(field) as Kind, index) }))
      .sort((a, b) => a.field.number - b.field.number)
      .map(({ field, text }) => text.replace(/(?<=\b(?:text|guess|write|read))N\b/g, String(field.number)))
      .join("\n");
  const members = schema.members.map((member) => member.localName);
  const starts = schema.members.map((member) => (member.kind === "oneof" ? "undefined" : startOf(member)));
  const ends = schema.members.map((member) => (member.kind === "oneof" ? " ?? { case: undefined }" : ""));
  return `"use strict";
    ${each((field, _, index) => `let textN = "", guessN = 1; ${field.message ? `const { write: writeN, read: readN } = nested[${index}];` : ""}`)}
    return {
      write(w, m) {
        ${each(writeField)}
      },
      read(r, end) {
        ${members.map((name, index) => `let $${name} = ${starts[index]};`).join(" ")}
        while (r.position < end) {
          const tag = r.varint();
          switch (tag) {
            ${each(readField)}
            default:
              if ([${schema.fields.map((field) => field.number)}].includes(tag >>> 3)) throw UNUSUAL;
              r.skip(tag);
          }
        }
        if (r.position !== end) throw UNUSUAL;
        return { $typeName: "${schema.typeName}", ${members.map((name, index) => `${name}: $${name}${ends[index]}`)} };
      },
    };`;
}

function hasPresence(field: DescField): boolean {
  return field.presence !== FeatureSet_FieldPresence.IMPLICIT;
}

function startOf(field: DescField): string {
  if (field.fieldKind === "list") return "[]";
  if (field.fieldKind === "map") return "{}";
  return hasPresence(field) ? "undefined" : (kindOf(field) as Kind).zero;
}

function writeField(field: DescField, kind: Kind): string {
  const tag = (wireType: number): string => `w.varint(${field.number * 8 + wireType});`;
  const one = (value: string): string => `${tag(kind.wireType)} ${kind.write(value)}`;
  if (field.oneof) {
    const oneof = `m.${field.oneof.localName}`;
    return `if (${oneof}?.case === "${field.localName}") { ${one(`${oneof}.value`)} }`;
  }
  const items = (body: string): string => `for (let i = 0; i < v.length; i++) { ${body} }`;
  let code = `if (${hasPresence(field) ? "true" : kind.isSet("v")}) { ${one("v")} }`;
  if (field.fieldKind === "map") {
    code = `for (const key in v) { ${tag(2)} ${delimited("w.varint(10); w.string(key); w.varint(18); w.string(v[key]);")} }`;
  } else if (field.fieldKind === "list") {
    code =
      kind.wireType === 2
        ? items(one("v[i]"))
        : `if (v.length > 0) { ${tag(2)} ${delimited(items(kind.write("v[i]")))} }`;
  }
  return `{ const v = m.${field.localName}; if (v !== undefined) { ${code} } }`;
}

function readField(field: DescField, kind: Kind): string {
  const target = `$${(field.oneof ?? field).localName}`;
  const on = (wireType: number, body: string): string => `case ${field.number * 8 + wireType}: { ${body} break; }`;
  if (field.fieldKind === "map") return on(2, `r.entry(${target});`);
  if (field.fieldKind === "list") {
    const push = `${target}.push(${kind.read});`;
    if (kind.wireType === 2) return on(2, push);
    return on(2, `const stop = r.end(); while (r.position < stop) ${push} if (r.position !== stop) throw UNUSUAL;`);
  }
  // A message that comes twice must be merged.
  const once = field.message ? `if (${target} !== undefined) throw UNUSUAL;` : "";
  const value = field.oneof ? `{ case: "${field.localName}", value: ${kind.read} }` : kind.read;
  return on(kind.wireType, `${once} ${target} = ${value};`);
}
