import { createHash } from "node:crypto";
import { LIMITS } from "../../sdk/wire/limits.js";
import type { RecordedEvent } from "../storage/event.js";
import type { Filter } from "../storage/filter.js";
import { type Partition, SLOTS } from "../storage/subscription-storage.js";

/** Events that lack the correlation id or the metadata entry share the empty key. */
export function keyOf({ by, metadataKey }: Partition, event: RecordedEvent): string {
  if (by === "stream") return event.stream;
  if (by === "correlation-id") return event.correlationId;
  if (by === "none" || !Object.hasOwn(event.metadata, metadataKey)) return "";
  return toKey(event.metadata[metadataKey] as string);
}

/** A value that breaks the rules for names is known by its beginning and its hash. Any other is its own key. */
export function toKey(value: string): string {
  if (Buffer.byteLength(value) <= LIMITS.name && !value.includes("\0")) return value;
  return `${storable(value, 64)}#${createHash("sha256").update(value).digest("hex")}`;
}

export function toErrorText(error: string): string {
  return storable(error, LIMITS.errorText);
}

function storable(text: string, length: number): string {
  // The copy mends a surrogate pair that was cut, and lets go of the long string that a slice would keep alive.
  return Buffer.from(text.slice(0, length).replaceAll("\0", "\ufffd")).toString();
}

/** FNV-1a over UTF-16 units, then a multiplication that spreads it. Stored checkpoints depend on this function. */
export function slotOf(key: string): number {
  let hash = 0x811c9dc5;
  for (let index = 0; index < key.length; index++) hash = Math.imul(hash ^ key.charCodeAt(index), 0x01000193);
  return (Math.imul(hash ^ (hash >>> 15), 0x9e3779b1) >>> 16) % SLOTS;
}

/** Filters that find at least the events of these keys through an index, if there are such. */
export function filtersFor({ by }: Partition, keys: string[]): Filter[] | undefined {
  const any = { streams: [], streamPrefixes: [], types: [], tags: [], correlationId: "" };
  if (by === "stream") return [{ ...any, streams: keys }];
  if (by === "correlation-id" && !keys.includes("")) return keys.map((correlationId) => ({ ...any, correlationId }));
  return undefined;
}

export function samePartition(a: Partition, b: Partition): boolean {
  return a.by === b.by && a.metadataKey === b.metadataKey;
}
