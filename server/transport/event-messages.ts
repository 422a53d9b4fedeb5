import { invalidField, mapField } from "../../sdk/errors/fields.js";
import type * as wire from "../../sdk/gen/factline/v1/events_pb.js";
import { ExpectedState } from "../../sdk/gen/factline/v1/events_pb.js";
import type * as shared from "../../sdk/gen/factline/v1/shared_pb.js";
import { fromTimestamp, fromUint64, toTimestamp } from "../../sdk/wire/scalars.js";
import type { ReadOptions, StreamPage } from "../events/reads.js";
import type { Services } from "../services.js";
import type { NewEvent, RecordedEvent } from "../storage/event.js";
import type { Append, AppendResult, Expectation, StreamInfo } from "../storage/event-storage.js";
import type { Filter } from "../storage/filter.js";
import { fromScheduleParts } from "./schedule-messages.js";

function fromNewEvent(event: shared.NewEvent): NewEvent {
  return {
    id: event.id,
    type: event.type,
    data: event.data,
    contentType: event.contentType,
    metadata: event.metadata,
    correlationId: event.correlationId,
    causationId: event.causationId,
    tags: event.tags,
    effectiveAt: event.effectiveAt && fromTimestamp(event.effectiveAt, "effective_at"),
  };
}

export function toRecordedEvent(event: RecordedEvent): shared.RecordedEvent {
  const recordedAt = toTimestamp(event.recordedAt);
  return {
    $typeName: "factline.v1.RecordedEvent",
    id: event.id,
    type: event.type,
    data: event.data,
    contentType: event.contentType,
    metadata: event.metadata,
    correlationId: event.correlationId,
    causationId: event.causationId,
    tags: event.tags,
    effectiveAt: event.effectiveAt === event.recordedAt ? recordedAt : toTimestamp(event.effectiveAt),
    stream: event.stream,
    version: BigInt(event.version),
    position: BigInt(event.position),
    recordedAt,
  };
}

export function fromFilters(filters: readonly shared.Filter[]): Filter[] {
  return filters.map(({ streams, streamPrefixes, types, tags, correlationId }) => ({
    streams,
    streamPrefixes,
    types,
    tags,
    correlationId,
  }));
}

export function fromExpected(expected: wire.StreamAppend["expected"]): Expectation {
  if (expected.case === "expectedVersion") return fromUint64(expected.value);
  if (expected.case === undefined || expected.value === ExpectedState.UNSPECIFIED) return "any";
  if (expected.value === ExpectedState.NO_STREAM) return 0;
  if (expected.value === ExpectedState.STREAM_EXISTS) return "exists";
  throw invalidField("expected_state", `must be NO_STREAM or STREAM_EXISTS, not ${expected.value}`);
}

export function fromAppendRequest(services: Services, request: wire.AppendRequest): Append {
  const { schedules, cancelSchedules } = fromScheduleParts(services.schedules, request);
  const { condition, idempotencyKey } = request;
  return {
    streams: mapField("streams", request.streams, ({ stream, events, expected }) => ({
      stream,
      events: mapField("events", events, fromNewEvent),
      expected: fromExpected(expected),
    })),
    idempotencyKey,
    condition: condition && { filters: fromFilters(condition.filters), after: fromUint64(condition.after) },
    schedules,
    cancelSchedules,
  };
}

export function toAppendResponse({ position, streams, duplicate }: AppendResult): wire.AppendResponse {
  return {
    $typeName: "factline.v1.AppendResponse",
    position: BigInt(position),
    streams: streams.map(({ stream, version, eventCount }) => ({
      $typeName: "factline.v1.StreamVersion",
      stream,
      version: BigInt(version),
      eventCount,
    })),
    duplicate,
  };
}

export function fromReadOptions(from: bigint, request: wire.ReadStreamRequest | wire.ReadAllRequest): ReadOptions {
  const { backward, limit, batchSize } = request;
  return { from: fromUint64(from), backward, limit: fromUint64(limit), batchSize };
}

export function toReadStreamResponse({ events, more }: StreamPage): wire.ReadStreamResponse {
  return { $typeName: "factline.v1.ReadStreamResponse", events: events.map(toRecordedEvent), more };
}

export function toStreamInfo({ stream, version, createdAt, updatedAt }: StreamInfo): wire.GetStreamResponse {
  return {
    $typeName: "factline.v1.GetStreamResponse",
    stream,
    version: BigInt(version),
    createdAt: toTimestamp(createdAt),
    updatedAt: toTimestamp(updatedAt),
  };
}
