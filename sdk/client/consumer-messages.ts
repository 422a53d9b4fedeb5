import type { MessageInitShape } from "@bufbuild/protobuf";
import { invalidField } from "../errors/fields.js";
import * as wire from "../gen/factline/v1/subscriptions_pb.js";
import { toMillis } from "../time/span.js";
import { LIMITS } from "../wire/limits.js";
import { toDuration, toUint64 } from "../wire/scalars.js";
import type { NackOptions, PartitionBy, SubscribeOptions } from "./consumer-types.js";
import { toWireFilters } from "./events.js";
import { checkString } from "./payload.js";

export type Open = MessageInitShape<typeof wire.OpenSchema>;

const PARTITIONS = new Map<PartitionBy, wire.PartitionBy>([
  ["stream", wire.PartitionBy.STREAM],
  ["none", wire.PartitionBy.NONE],
  ["correlation-id", wire.PartitionBy.CORRELATION_ID],
]);

const ACTIONS = new Map([
  ["retry", wire.NackAction.RETRY],
  ["park", wire.NackAction.PARK],
  ["skip", wire.NackAction.SKIP],
]);

export function toOpen(name: string, options: SubscribeOptions): Open {
  const { start = "origin", partitionBy = "stream", ackTimeout } = options;
  const byMetadata = typeof partitionBy === "object" && partitionBy !== null;
  if (!byMetadata && !PARTITIONS.has(partitionBy)) {
    throw invalidField("partitionBy", 'must be "stream", "none", "correlation-id" or { metadata: "key" }');
  }
  const timeout = ackTimeout === undefined ? undefined : toMillis(ackTimeout, "ackTimeout");
  if (timeout === 0) throw invalidField("ackTimeout", "must be longer than 0");
  return {
    name: checkString(name, "name"),
    filters: toWireFilters(options.filter),
    start:
      start === "now"
        ? { case: "fromNow", value: true }
        : { case: "after", value: start === "origin" ? 0n : toUint64(start, "start") },
    partitionBy: byMetadata ? wire.PartitionBy.METADATA : PARTITIONS.get(partitionBy),
    partitionMetadataKey: byMetadata ? checkString(partitionBy.metadata, "partitionBy.metadata") : "",
    maxInFlight: toCount(options.maxInFlight, "maxInFlight"),
    maxInFlightPerKey: toCount(options.maxInFlightPerKey, "maxInFlightPerKey"),
    ackTimeout: timeout === undefined ? undefined : toDuration(timeout),
    maxAttempts: toCount(options.maxAttempts, "maxAttempts"),
  };
}

export function fromWirePartition({ partitionBy, partitionMetadataKey }: wire.Subscription): PartitionBy {
  if (partitionBy === wire.PartitionBy.METADATA) return { metadata: partitionMetadataKey };
  return [...PARTITIONS].find(([, value]) => value === partitionBy)?.[0] ?? "stream";
}

export function toNack(position: bigint, { action = "retry", delay = 0, error }: NackOptions): wire.Nack {
  const wireAction = ACTIONS.get(action);
  if (!wireAction) throw invalidField("action", 'must be "retry", "park" or "skip"');
  return {
    $typeName: "factline.v1.Nack",
    position,
    action: wireAction,
    delay: toDuration(toMillis(delay, "delay")),
    error: describe(error).slice(0, LIMITS.errorText).toWellFormed(),
  };
}

function toCount(value: number | undefined, field: string): number {
  if (value === undefined) return 0;
  if (value >= 1 && (Number.isInteger(value) || value === Number.POSITIVE_INFINITY)) return Math.min(value, 2 ** 31);
  throw invalidField(field, `must be a whole number from 1, not ${value}`);
}

/** Anything may be thrown, and a nack must not fail for it. */
function describe(error: unknown): string {
  if (error === undefined) return "";
  try {
    if (error instanceof Error) return String(error.message || error.name);
    return typeof error === "object" ? (JSON.stringify(error) ?? "") : String(error);
  } catch {
    return Object.prototype.toString.call(error);
  }
}
