import { invalidField } from "../errors/fields.js";
import type * as wire from "../gen/factline/v1/shared_pb.js";
import { dateToTimestamp, timestampToDate } from "../wire/scalars.js";
import { uuid7 } from "../wire/uuid.js";
import { checkString, checkStrings, decodePayload, encodePayload, isJson, ownBytes } from "./payload.js";

export interface NewEvent {
  type: string;
  /** A `Uint8Array` is stored as it is. Anything else is stored as JSON, and its dates, bigints, maps and sets come back. */
  data?: unknown;
  /** A UUID. Give your own to make a repeat safe across restarts of your program. Default: a new one. */
  id?: string;
  /** Default: `application/octet-stream` for bytes, otherwise `application/json`. */
  contentType?: string;
  metadata?: Record<string, string>;
  correlationId?: string;
  causationId?: string;
  tags?: readonly string[];
  /** When the event holds in the world. Default: when it is recorded. */
  effectiveAt?: Date;
}

export interface RecordedEvent<Data = unknown> {
  id: string;
  type: string;
  /** The decoded value of a JSON payload; otherwise a `Uint8Array`. */
  data: Data;
  contentType: string;
  metadata: Record<string, string>;
  correlationId: string | undefined;
  causationId: string | undefined;
  tags: string[];
  stream: string;
  /** The event's place in its stream, from 1. */
  version: number;
  /** The event's place in its namespace, from 1. */
  position: number;
  recordedAt: Date;
  effectiveAt: Date;
}

/** Every part must match, and a part left out matches everything. In a list of filters, any one may match. */
export interface Filter {
  /** The event is in one of these streams, or in one that starts with one of `streamPrefixes`. */
  streams?: readonly string[];
  streamPrefixes?: readonly string[];
  /** The event has one of these types. */
  types?: readonly string[];
  /** The event has all of these tags. */
  tags?: readonly string[];
  correlationId?: string;
}

const FILTER_PARTS = ["streams", "streamPrefixes", "types", "tags", "correlationId"];

export function toWireEvent(event: NewEvent): wire.NewEvent {
  if (typeof event !== "object" || event === null) throw invalidField("type", "is missing: an event is an object");
  const { data, metadata } = encodePayload(event.data, event.metadata);
  const fallbackType = event.data instanceof Uint8Array ? "application/octet-stream" : "";
  return {
    $typeName: "factline.v1.NewEvent",
    id: event.id ? checkString(event.id, "id") : uuid7(),
    type: checkString(event.type, "type"),
    data,
    contentType: checkString(event.contentType ?? fallbackType, "contentType"),
    metadata,
    correlationId: checkString(event.correlationId ?? "", "correlationId"),
    causationId: checkString(event.causationId ?? "", "causationId"),
    tags: checkStrings(event.tags, "tags"),
    effectiveAt: event.effectiveAt === undefined ? undefined : dateToTimestamp(event.effectiveAt, "effectiveAt"),
  };
}

/** Never less than the event's size on the wire. */
export function wireSize(event: wire.NewEvent): number {
  let units = event.id.length + event.type.length + event.contentType.length;
  units += event.correlationId.length + event.causationId.length;
  for (const tag of event.tags) units += tag.length + 2;
  for (const key in event.metadata) units += key.length + (event.metadata[key] as string).length + 4;
  return 64 + event.data.length + units * 3;
}

/** With `raw`, the payload stays bytes whatever its content type. */
export function fromWireEvent(event: wire.RecordedEvent, raw: boolean = false): RecordedEvent {
  return {
    id: event.id,
    type: event.type,
    data: !raw && isJson(event.contentType) ? decodePayload(event) : ownBytes(event.data),
    contentType: event.contentType,
    metadata: event.metadata,
    correlationId: event.correlationId || undefined,
    causationId: event.causationId || undefined,
    tags: event.tags,
    stream: event.stream,
    version: Number(event.version),
    position: Number(event.position),
    recordedAt: timestampToDate(event.recordedAt),
    effectiveAt: timestampToDate(event.effectiveAt),
  };
}

export function toWireFilters(filter: Filter | readonly Filter[] | undefined): wire.Filter[] {
  return [filter ?? []].flat().map((one: Filter) => {
    // A misspelt part would match everything.
    const unknown = Object.keys(one).find((part) => !FILTER_PARTS.includes(part));
    if (unknown) throw invalidField(`filter.${unknown}`, `is unknown; the parts are ${FILTER_PARTS.join(", ")}`);
    return {
      $typeName: "factline.v1.Filter",
      streams: checkStrings(one.streams, "filter.streams"),
      streamPrefixes: checkStrings(one.streamPrefixes, "filter.streamPrefixes"),
      types: checkStrings(one.types, "filter.types"),
      tags: checkStrings(one.tags, "filter.tags"),
      correlationId: checkString(one.correlationId ?? "", "filter.correlationId"),
    };
  });
}
