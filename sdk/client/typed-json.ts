import { invalidField } from "../errors/fields.js";

/**
 * Says where plain JSON stands for something richer. This is a stored format.
 *
 * A string names the type of the value itself. An object has the notes of an object's fields or an array's items.
 * `["each", note]` gives all of an array's items one note, which keeps the note small however long the array.
 * `["map", note]` and `["set", note]` wrap the note, if any, of the array of entries or members.
 */
export type Note = "date" | "bigint" | "bytes" | [kind: "each" | "map" | "set", inner?: Note] | { [key: string]: Note };

const DEEPEST = 200;

/** Thrown inside the walk, which adds the path on its way out. */
class Unstorable {
  path = "";
  constructor(readonly what: string) {}
}

/** Plain JSON for a value, and the note that brings its types back. Refuses what would not come back equal. */
export function toTypedJson(value: unknown, field: string): { json: string; note: Note | undefined } {
  try {
    const note = noteOf(value, 0);
    return { json: JSON.stringify(note ? toPlain(value) : value), note };
  } catch (error) {
    if (!(error instanceof Unstorable)) throw error;
    const path = error.path.length > 200 ? `${error.path.slice(0, 200)}…` : error.path;
    throw invalidField(field + path, `is ${error.what}, which cannot be stored and come back equal`);
  }
}

function noteOf(value: unknown, depth: number): Note | undefined {
  switch (typeof value) {
    case "string":
    case "boolean":
      return undefined;
    case "number":
      if (!Number.isFinite(value)) throw new Unstorable(String(value));
      return undefined;
    case "bigint":
      return "bigint";
    case "object":
      if (depth > DEEPEST) throw new Unstorable("circular or nested too deeply");
      return value === null ? undefined : noteOfObject(value, depth + 1);
    default:
      throw new Unstorable(value === undefined ? "undefined" : `a ${typeof value}`);
  }
}

function noteOfObject(value: object, depth: number): Note | undefined {
  const prototype = Object.getPrototypeOf(value);
  if (prototype === Object.prototype || prototype === null)
    return noteOfFields(value as Record<string, unknown>, depth);
  if (Array.isArray(value)) return noteOfItems(value, depth);
  if (value instanceof Date) {
    if (Number.isNaN(value.getTime())) throw new Unstorable("an invalid Date");
    return "date";
  }
  if (value instanceof Uint8Array) return "bytes";
  if (prototype === Map.prototype || prototype === Set.prototype) {
    const inner = noteOfItems([...(value as Set<unknown>)], depth);
    const kind = value instanceof Map ? "map" : "set";
    return inner ? [kind, inner] : [kind];
  }
  // A plain object from another realm, such as a test runner's sandbox.
  if (Object.getPrototypeOf(prototype) === null) return noteOfFields(value as Record<string, unknown>, depth);
  throw new Unstorable(`an instance of ${value.constructor?.name || "a class"}`);
}

function noteOfFields(fields: Record<string, unknown>, depth: number): Note | undefined {
  let notes: Record<string, Note> | undefined;
  let key = "";
  try {
    for (key in fields) {
      // A field that is undefined is left out, and reads as undefined again.
      const note = fields[key] === undefined ? undefined : noteOf(fields[key], depth);
      if (!note) continue;
      notes ??= Object.create(null) as Record<string, Note>;
      notes[key] = note;
    }
  } catch (error) {
    if (error instanceof Unstorable) error.path = `.${key}${error.path}`;
    throw error;
  }
  return notes;
}

function noteOfItems(items: readonly unknown[], depth: number): Note | undefined {
  let notes: Record<string, Note> | undefined;
  let index = 0;
  try {
    for (; index < items.length; index++) {
      const note = noteOf(items[index], depth);
      if (!note) continue;
      notes ??= {};
      notes[index] = note;
    }
  } catch (error) {
    if (error instanceof Unstorable) error.path = `[${index}]${error.path}`;
    throw error;
  }
  if (!notes) return undefined;
  const all = Object.values(notes);
  const first = JSON.stringify(all[0]);
  return all.length === items.length && all.every((note) => JSON.stringify(note) === first) ? ["each", all[0]] : notes;
}

function toPlain(value: unknown): unknown {
  if (typeof value === "bigint") return value.toString();
  if (typeof value !== "object" || value === null) return value;
  if (value instanceof Date) return value.toISOString();
  if (value instanceof Uint8Array) return Buffer.from(value).toString("base64");
  if (Array.isArray(value) || value instanceof Map || value instanceof Set) return [...value].map(toPlain);
  return Object.fromEntries(Object.entries(value).map(([key, field]) => [key, toPlain(field)]));
}

/** Brings the types back, changing `plain` in place. Where the note does not fit, the value stays as it is. */
export function fromTypedJson(plain: unknown, note: Note | undefined): unknown {
  if (typeof note === "string") return typeof plain === "string" ? fromText(plain, note) : plain;
  if (!note || typeof plain !== "object" || plain === null) return plain;
  if (Array.isArray(note)) {
    const [kind, inner] = note;
    if (!Array.isArray(plain)) return plain;
    if (kind === "each") return plain.map((item) => fromTypedJson(item, inner));
    const items = fromTypedJson(plain, inner) as [unknown, unknown][];
    return kind === "map" ? new Map(items) : new Set(items);
  }
  const fields = plain as Record<string, unknown>;
  for (const key in note) if (Object.hasOwn(fields, key)) fields[key] = fromTypedJson(fields[key], note[key]);
  return fields;
}

function fromText(text: string, type: string): unknown {
  if (type === "date") return new Date(text);
  if (type === "bigint") return BigInt(text);
  return type === "bytes" ? new Uint8Array(Buffer.from(text, "base64")) : text;
}
