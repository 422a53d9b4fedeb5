import { invalidField } from "../../sdk/errors/fields.js";
import type * as wire from "../../sdk/gen/factline/v1/subscriptions_pb.js";
import { NackAction, PartitionBy } from "../../sdk/gen/factline/v1/subscriptions_pb.js";
import { fromDuration, fromUint64 } from "../../sdk/wire/scalars.js";
import type { Partition } from "../storage/subscription-storage.js";
import type { ConsumerOptions, Delivery, Message, Nack } from "../subscriptions/consumer.js";
import type { Summary } from "../subscriptions/summary.js";
import { fromFilters, toRecordedEvent } from "./event-messages.js";

const PARTITIONS: Record<Partition["by"], PartitionBy> = {
  stream: PartitionBy.STREAM,
  none: PartitionBy.NONE,
  "correlation-id": PartitionBy.CORRELATION_ID,
  metadata: PartitionBy.METADATA,
};

const ACTIONS = new Map<NackAction, Nack["action"]>([
  [NackAction.UNSPECIFIED, "retry"],
  [NackAction.RETRY, "retry"],
  [NackAction.PARK, "park"],
  [NackAction.SKIP, "skip"],
]);

export function fromOpen(open: wire.Open): ConsumerOptions {
  const { name, start, maxInFlight, maxInFlightPerKey, ackTimeout, maxAttempts } = open;
  const wanted = open.partitionBy || PartitionBy.STREAM;
  const by = (Object.keys(PARTITIONS) as Partition["by"][]).find((candidate) => PARTITIONS[candidate] === wanted);
  if (!by) throw invalidField("partition_by", `must be STREAM, NONE, CORRELATION_ID or METADATA, not ${wanted}`);
  return {
    name,
    filters: fromFilters(open.filters),
    start: start.case === "after" ? fromUint64(start.value) : start.value ? "now" : 0,
    partition: { by, metadataKey: open.partitionMetadataKey },
    maxInFlight,
    maxInFlightPerKey,
    ackTimeout: ackTimeout ? fromDuration(ackTimeout, "ack_timeout") : 0,
    maxAttempts,
  };
}

export function fromNack({ position, action: given, delay, error }: wire.Nack): Nack {
  const action = ACTIONS.get(given);
  if (!action) throw invalidField("nack.action", `must be RETRY, PARK or SKIP, not ${given}`);
  return { position: fromUint64(position), action, delay: delay ? fromDuration(delay, "nack.delay") : 0, error };
}

function toDelivery({ event, key, attempt, epoch, replay }: Delivery): wire.Delivery {
  return {
    $typeName: "factline.v1.Delivery",
    event: toRecordedEvent(event),
    key,
    attempt,
    epoch: BigInt(epoch),
    replay,
  };
}

export function toSubscribeResponse(message: Message): wire.SubscribeResponse {
  const $typeName = "factline.v1.SubscribeResponse";
  if ("deliveries" in message) {
    const deliveries = message.deliveries.map(toDelivery);
    return { $typeName, response: { case: "batch", value: { $typeName: "factline.v1.Batch", deliveries } } };
  }
  const value: wire.Heartbeat = {
    $typeName: "factline.v1.Heartbeat",
    caughtUp: message.caughtUp,
    position: BigInt(message.position),
    voided: message.voided.map(BigInt),
  };
  return { $typeName, response: { case: "heartbeat", value } };
}

export function toSubscription({ partition, filters, checkpoint, lag, ...rest }: Summary): wire.Subscription {
  return {
    $typeName: "factline.v1.Subscription",
    ...rest,
    filters: filters.map((filter) => ({ $typeName: "factline.v1.Filter", ...filter })),
    partitionBy: PARTITIONS[partition.by],
    partitionMetadataKey: partition.metadataKey,
    checkpoint: BigInt(checkpoint),
    lag: BigInt(lag),
  };
}
