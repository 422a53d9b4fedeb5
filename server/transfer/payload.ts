import { isUtf8 } from "node:buffer";
import { invalidField } from "../../sdk/errors/fields.js";
import { JSON_CONTENT_TYPE, type NewEvent } from "../storage/event.js";
import { checkString, type Members, memberSources } from "./json-line.js";

/** A line of `members`, ending in the payload in the most readable form that gives back the same bytes. */
export function lineWithPayload(members: object, data: Uint8Array): string {
  const line = JSON.stringify(members);
  if (data.length === 0) return line;
  return `${line.slice(0, -1)},${payloadMember(Buffer.from(data.buffer, data.byteOffset, data.length))}}`;
}

function payloadMember(bytes: Buffer): string {
  if (isUtf8(bytes)) {
    const text = bytes.toString();
    if (text === text.trim() && !/[\r\n]/.test(text) && parses(text)) return `"data":${text}`;
    if (!/[^\P{Cc}\t\r\n]/u.test(text)) return `"dataText":${JSON.stringify(text)}`;
  }
  return `"dataBase64":"${bytes.toString("base64")}"`;
}

function parses(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** No payload member means no bytes. */
export function readPayload(members: Members): Uint8Array {
  const json = members.source("data");
  const [text, base64] = [members.value("dataText"), members.value("dataBase64")];
  if ([json, text, base64].filter((form) => form !== undefined).length > 1) {
    throw invalidField("data", "must be given in one form: data, dataText or dataBase64");
  }
  if (base64 === undefined) return Buffer.from(json ?? checkString("dataText", text ?? ""));
  const bytes = Buffer.from(checkString("dataBase64", base64), "base64");
  // Buffer.from passes over whatever it cannot decode.
  if (bytes.toString("base64") !== base64) throw invalidField("dataBase64", "must be base64, with its padding");
  return bytes;
}

/** Metadata is text, so any other value is kept as the JSON that it was written in. */
export function readMetadata(members: Members): Record<string, string> {
  const metadata = members.value("metadata") ?? {};
  if (typeof metadata !== "object" || Array.isArray(metadata)) throw invalidField("metadata", "must be an object");
  let sources: Map<string, string> | undefined;
  return Object.fromEntries(
    Object.entries(metadata).map(([key, value]) => {
      if (typeof value !== "string") sources ??= memberSources(members.source("metadata") as string);
      const text = typeof value === "string" ? value : sources?.get(key);
      return [checkString("metadata", key), checkString("metadata", text)];
    }),
  );
}

export function metadataMember(metadata: Record<string, string>): Record<string, string> | undefined {
  return Object.keys(metadata).length > 0 ? metadata : undefined;
}

/** What stored and scheduled events have in common, without the payload. Defaults are left out. */
export function eventMembers({ type, contentType, correlationId, causationId, tags, metadata }: NewEvent): object {
  return {
    type,
    contentType: contentType === JSON_CONTENT_TYPE ? undefined : contentType,
    correlationId: correlationId || undefined,
    causationId: causationId || undefined,
    tags: tags.length > 0 ? tags : undefined,
    metadata: metadataMember(metadata),
  };
}

/** The event has yet to pass the rules. */
export function readEvent(members: Members, id: string, effectiveAt: number | undefined): NewEvent {
  return {
    id,
    type: members.text("type"),
    data: readPayload(members),
    contentType: members.text("contentType", ""),
    metadata: readMetadata(members),
    correlationId: members.text("correlationId", ""),
    causationId: members.text("causationId", ""),
    tags: members.texts("tags"),
    effectiveAt,
  };
}
