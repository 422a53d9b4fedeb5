import { FactlineError } from "../errors/factline-error.js";
import { invalidField, limitExceeded, mapField } from "../errors/fields.js";
import { checkOptions, type Known } from "../errors/options.js";
import type * as wire from "../gen/factline/v1/events_pb.js";
import { AppendRequestSchema, ExpectedState } from "../gen/factline/v1/events_pb.js";
import { encode } from "../wire/codec.js";
import { LIMITS } from "../wire/limits.js";
import { toUint64 } from "../wire/scalars.js";
import { uuid7 } from "../wire/uuid.js";
import { isTransient } from "./connection.js";
import { type Filter, type NewEvent, toWireEvent, toWireFilters, wireSize } from "./events.js";
import { checkString } from "./payload.js";
import type { Pipeline } from "./pipeline.js";
import { type NewSchedule, type ScheduleKey, toWireSchedule, toWireScheduleKey } from "./schedule-messages.js";

/** What a stream must be like: at a version (0: absent), absent, present, or anything. */
export type Expectation = number | "no-stream" | "exists" | "any";

export interface StreamAppend {
  stream: string;
  /** With none, the entry only checks its expectation. */
  events: readonly NewEvent[];
  /** Default: `"any"`. */
  expect?: Expectation;
}

/** The append fails with `CONDITION_FAILED` if an event past `after` matches `filter`. */
export interface Condition {
  filter: Filter | readonly Filter[];
  after: number;
}

export interface AppendManyOptions {
  /** A repeat with a used key stores nothing and gets the first result, whatever it holds. Default: none. */
  idempotencyKey?: string;
  condition?: Condition;
  /** Schedules to create in the same commit, after the cancels. */
  schedules?: readonly NewSchedule[];
  /** Schedules to cancel in the same commit. */
  cancelSchedules?: readonly ScheduleKey[];
  /** Aborting it ends the call with `CANCELLED`. The append may still be stored. */
  signal?: AbortSignal;
}

export interface AppendOptions extends AppendManyOptions {
  /** Default: `"any"`. */
  expect?: Expectation;
}

export interface AppendResult {
  /** The stream's version after the append. */
  version: number;
  /** The position of the last event; 0 when there was none. */
  position: number;
  /** True when an earlier call had stored this, and the result is that call's. */
  duplicate: boolean;
}

export interface AppendManyResult {
  /** The position of the last event; 0 when there was none. */
  position: number;
  /** Where the append left each stream, and how many events it stored there. */
  streams: { stream: string; version: number; eventCount: number }[];
  /** True when an earlier call had stored this, and the result is that call's. */
  duplicate: boolean;
}

export const APPEND_MANY_OPTIONS: Known<AppendManyOptions> = {
  idempotencyKey: 1,
  condition: 1,
  schedules: 1,
  cancelSchedules: 1,
  signal: 1,
};
export const APPEND_OPTIONS: Known<AppendOptions> = { ...APPEND_MANY_OPTIONS, expect: 1 };
const ENTRY: Known<StreamAppend> = { stream: 1, events: 1, expect: 1 };

export function toWireExpectation(expect: Expectation | undefined): wire.StreamAppend["expected"] {
  if (typeof expect === "number") return { case: "expectedVersion", value: toUint64(expect, "expect") };
  if (expect === undefined || expect === "any") return { case: undefined };
  if (expect === "no-stream") return { case: "expectedState", value: ExpectedState.NO_STREAM };
  if (expect === "exists") return { case: "expectedState", value: ExpectedState.STREAM_EXISTS };
  throw invalidField("expect", `must be a version, "no-stream", "exists" or "any", not ${String(expect)}`);
}

export function toWireStream(entry: StreamAppend): wire.StreamAppend {
  checkOptions("an entry", entry, ENTRY);
  const { stream, events, expect } = entry;
  if (!Array.isArray(events)) throw invalidField("events", "must be an array");
  return {
    $typeName: "factline.v1.StreamAppend",
    stream: checkString(stream, "stream"),
    events: mapField("events", events, toWireEvent),
    expected: toWireExpectation(expect),
  };
}

export async function sendAppend(
  pipeline: Pipeline,
  streams: wire.StreamAppend[],
  options: AppendManyOptions,
): Promise<wire.AppendResponse> {
  const request = toRequest(streams, options);
  const attempts = { unanswered: 0 };
  try {
    const response = await pipeline.call({ case: "append", value: request }, sizeOf(request), options.signal, attempts);
    // The client's own repeat is no duplicate to the caller, who made one call.
    if (attempts.unanswered > 0 && !options.idempotencyKey) response.duplicate = false;
    return response;
  } catch (error) {
    if (!(error instanceof FactlineError)) throw error;
    // Any other refusal came after the server had looked for a repeat, and so settles the earlier tries too.
    const undecided = isTransient(error) || ["CANCELLED", "CLOSED", "INTERNAL", "BAD_TOKEN"].includes(error.reason);
    if (attempts.unanswered === 0 || !undecided) throw error;
    const message = `${error.message} The append may have been stored.`;
    throw new FactlineError(error.reason, message, { ...error.details, maybeStored: true }, { cause: error.cause });
  }
}

function toRequest(streams: wire.StreamAppend[], options: AppendManyOptions): wire.AppendRequest {
  const { condition, schedules = [], cancelSchedules = [] } = options;
  // Without an event id to be recognised by, a repeat needs a key.
  const needsKey = schedules.length + cancelSchedules.length > 0 && streams.every(({ events }) => events.length === 0);
  return {
    $typeName: "factline.v1.AppendRequest",
    streams,
    idempotencyKey: checkString(options.idempotencyKey || (needsKey ? uuid7() : ""), "idempotencyKey"),
    condition: condition && {
      $typeName: "factline.v1.Condition",
      filters: toWireFilters(condition.filter),
      after: toUint64(condition.after, "condition.after"),
    },
    schedules: mapField("schedules", schedules, toWireSchedule),
    cancelSchedules: mapField("cancelSchedules", cancelSchedules, toWireScheduleKey),
  };
}

/** Refuses a request past the limits here, where it would otherwise end the pipeline for its neighbours too. */
function sizeOf(request: wire.AppendRequest): number {
  let bytes = 64 + request.idempotencyKey.length * 3;
  let count = request.schedules.length;
  for (const { stream, events } of request.streams) {
    bytes += 32 + stream.length * 3;
    count += events.length;
    for (const event of events) bytes += wireSize(event);
  }
  count = Math.max(
    count,
    request.streams.length,
    request.cancelSchedules.length,
    request.condition?.filters.length ?? 0,
  );
  if (count > LIMITS.requestEvents) throw limitExceeded("request", count, LIMITS.requestEvents, "events or entries");
  if (bytes > LIMITS.request || request.condition || request.schedules.length + request.cancelSchedules.length > 0) {
    bytes = encode(AppendRequestSchema, request).length;
    if (bytes > LIMITS.request) throw limitExceeded("request", bytes, LIMITS.request, "bytes");
  }
  return bytes;
}
