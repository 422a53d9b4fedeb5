import { invalidField, limitExceeded } from "../errors/fields.js";
import { LIMITS } from "../wire/limits.js";
import { fromTypedJson, toTypedJson } from "./typed-json.js";

/** The metadata entry that holds a payload's note of types. Readers never see it among their metadata. */
const TYPES_KEY = "factline.types";

const NO_BYTES = new Uint8Array(0);
const utf8 = new TextDecoder("utf-8", { fatal: true });

export interface Payload {
  data: Uint8Array;
  metadata: Record<string, string>;
}

/** Text that UTF-8 can carry. A lone surrogate would silently become another character, and so another name. */
export function checkString(text: string, field: string): string {
  if (typeof text !== "string")
    throw invalidField(field, `must be a string, not ${text === null ? "null" : typeof text}`);
  if (!text.isWellFormed()) throw invalidField(field, "must be valid Unicode, without a lone surrogate");
  return text;
}

/** A name in a short read. Its size is checked here, so that no read can overfill a message that others share. */
export function checkPipelinedName(name: string, field: string): string {
  const bytes = Buffer.byteLength(checkString(name, field));
  if (bytes > LIMITS.name) throw limitExceeded(field, bytes, LIMITS.name, "bytes");
  return name;
}

export function checkStrings(texts: readonly string[] | undefined, field: string): string[] {
  if (texts === undefined) return [];
  if (!Array.isArray(texts)) throw invalidField(field, "must be an array of strings");
  return texts.map((text) => checkString(text, field));
}

/** Bytes stay bytes, `undefined` is no bytes, and any other value becomes JSON. Neither argument is kept. */
export function encodePayload(value: unknown, given: Record<string, string> | undefined): Payload {
  const metadata = { ...given };
  for (const key in metadata) checkString(metadata[checkString(key, "metadata")] as string, `metadata.${key}`);
  if (value instanceof Uint8Array) return { data: new Uint8Array(value), metadata };
  if (value === undefined) return { data: NO_BYTES, metadata };
  const { json, note } = toTypedJson(value, "data");
  if (note) metadata[TYPES_KEY] = JSON.stringify(note);
  return { data: Buffer.from(json), metadata };
}

export function isJson(contentType: string): boolean {
  return contentType === "application/json" || /^[^;]*[/+]json\s*(;|$)/i.test(contentType);
}

/** The value of a JSON payload. It takes the note out of `metadata`. What is not JSON after all stays bytes. */
export function decodePayload({ data, metadata }: Payload): unknown {
  if (data.length === 0) return undefined;
  try {
    const plain = JSON.parse(utf8.decode(data));
    const note = metadata[TYPES_KEY];
    if (note === undefined) return plain;
    const value = fromTypedJson(plain, JSON.parse(note));
    delete metadata[TYPES_KEY];
    return value;
  } catch {
    return ownBytes(data);
  }
}

/** A copy, because a view would keep its whole message alive. */
export function ownBytes(data: Uint8Array): Uint8Array {
  return new Uint8Array(data);
}
