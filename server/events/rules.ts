import { invalidField, limitExceeded, mapField, quote, within } from "../../sdk/errors/fields.js";
import { LIMITS } from "../../sdk/wire/limits.js";
import { uuid7 } from "../../sdk/wire/uuid.js";
import { JSON_CONTENT_TYPE, type NewEvent } from "../storage/event.js";
import type { Append } from "../storage/event-storage.js";
import type { Filter } from "../storage/filter.js";
import { duplicateEventId } from "../storage/refusals.js";

const UUID = /^[0-9a-f]{8}-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{12}$/;

/** A name that may be empty. */
export function checkText(field: string, text: string): void {
  if (text.length * 3 > LIMITS.name) checkSize(field, Buffer.byteLength(text), LIMITS.name);
  if (text.includes("\0")) throw invalidField(field, "must not hold a NUL character");
  if (!text.isWellFormed()) throw invalidField(field, "must be valid Unicode");
}

export function checkName(field: string, name: string): void {
  if (name === "") throw invalidField(field, "must not be empty");
  checkText(field, name);
}

/** A stream or type that a client writes. */
export function checkOwnName(field: string, name: string): void {
  checkName(field, name);
  if (name.startsWith("$")) throw invalidField(field, "must not start with $, which marks the server's own names");
}

export function checkSize(field: string, bytes: number, limit: number): void {
  if (bytes > limit) throw limitExceeded(field, bytes, limit, "bytes");
}

export function checkMetadata(field: string, metadata: Record<string, string>): void {
  let bytes = 0;
  for (const key in metadata) bytes += Buffer.byteLength(key) + Buffer.byteLength(metadata[key] as string);
  checkSize(field, bytes, LIMITS.metadata);
}

/** Checks an event and fills in its defaults, in place. */
export function admitEvent(event: NewEvent): void {
  if (event.id === "") event.id = uuid7();
  else if (!UUID.test(event.id)) {
    if (!UUID.test(event.id.toLowerCase())) throw invalidField("id", `must be a UUID, not ${quote(event.id)}`);
    event.id = event.id.toLowerCase();
  }
  if (event.contentType === "") event.contentType = JSON_CONTENT_TYPE;
  else checkText("content_type", event.contentType);
  checkOwnName("type", event.type);
  checkSize("data", event.data.length, LIMITS.eventData);
  checkMetadata("metadata", event.metadata);
  checkText("correlation_id", event.correlationId);
  checkText("causation_id", event.causationId);
  if (event.tags.length > LIMITS.tags) throw limitExceeded("tags", event.tags.length, LIMITS.tags, "tags");
  for (const tag of event.tags) checkName("tags", tag);
}

export function checkFilters(field: string, filters: readonly Filter[]): void {
  let values = 0;
  let bytes = 0;
  mapField(field, filters, ({ streams, streamPrefixes, types, tags, correlationId }) => {
    for (const stream of streams) checkName("streams", stream);
    for (const prefix of streamPrefixes) checkText("stream_prefixes", prefix);
    for (const type of types) checkName("types", type);
    for (const tag of tags) checkName("tags", tag);
    checkText("correlation_id", correlationId);
    const all = [streams, streamPrefixes, types, tags].flat();
    values += Math.max(1, all.length);
    bytes += Buffer.byteLength(all.join("") + correlationId);
  });
  if (values > LIMITS.filterValues) throw limitExceeded(field, values, LIMITS.filterValues, "values");
  checkSize(field, bytes, LIMITS.filterBytes);
}

/** Checks an append and fills in its events' defaults, in place. Its schedules have rules of their own. */
export function admitAppend({ streams, idempotencyKey, condition, schedules }: Append): void {
  checkText("idempotency_key", idempotencyKey);
  if (condition) within("condition", () => checkFilters("filters", condition.filters));
  let count = schedules.length;
  let nameBytes = 0;
  for (const { stream, events } of streams) {
    count += events.length;
    nameBytes += Buffer.byteLength(stream) + 32;
  }
  if (count > LIMITS.requestEvents) throw limitExceeded("streams", count, LIMITS.requestEvents, "events");
  if (nameBytes > LIMITS.requestStreamNames) {
    throw limitExceeded("streams", nameBytes, LIMITS.requestStreamNames, "bytes of stream names");
  }
  const names = streams.length > 1 ? new Set<string>() : undefined;
  const ids = count > 1 ? new Set<string>() : undefined;
  mapField("streams", streams, ({ stream, events }) => {
    checkOwnName("stream", stream);
    if (names?.has(stream)) throw invalidField("stream", `names ${quote(stream)} again; give each stream one entry`);
    names?.add(stream);
    mapField("events", events, admitEvent);
    if (!ids) return;
    for (const { id } of events) {
      if (ids.has(id)) throw duplicateEventId(id);
      ids.add(id);
    }
  });
}
