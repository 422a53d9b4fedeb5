import { invalidField } from "../../sdk/errors/fields.js";
import { checkFilters, checkName } from "../events/rules.js";
import { newState } from "../storage/subscription-state.js";
import { type Member, SLOTS, type SubscriptionState } from "../storage/subscription-storage.js";
import type { Consumer, ConsumerOptions } from "./consumer.js";
import { samePartition } from "./keys.js";
import { rewind } from "./sharing.js";

/** A consumer that allows more in flight is sent this many. */
const MOST_IN_FLIGHT = 10_000;

/** Checks what a consumer asks for, and fills in a default for each 0. */
export function admitOptions(options: ConsumerOptions): ConsumerOptions {
  const { by, metadataKey } = options.partition;
  checkName("name", options.name);
  checkFilters("filters", options.filters);
  if (by === "metadata") checkName("partition_metadata_key", metadataKey);
  else if (metadataKey !== "") throw invalidField("partition_metadata_key", "needs partition_by to be METADATA");
  return {
    ...options,
    maxInFlight: Math.min(options.maxInFlight || 256, MOST_IN_FLIGHT),
    maxInFlightPerKey: options.maxInFlightPerKey || 1,
    ackTimeout: options.ackTimeout || 30_000,
    maxAttempts: Math.min(options.maxAttempts || 10, 2 ** 31),
  };
}

export function initialState({ filters, partition }: ConsumerOptions, after: number): SubscriptionState {
  const slots = Array.from({ length: SLOTS }, () => ({ scanned: after, pending: [], handled: after, replay: 0 }));
  return newState(filters, partition, slots);
}

/** The first consumer to join after a reset chooses the partition. Gives true when it chose another. */
export function choosePartition(state: SubscriptionState, { partition }: ConsumerOptions): boolean {
  const { resetTo } = state;
  delete state.resetTo;
  if (resetTo === undefined || samePartition(state.partition, partition)) return false;
  // Keys fall into other slots now.
  const handled = Math.max(...state.slots.map((slot) => slot.handled));
  for (const slot of state.slots) slot.handled = handled;
  state.partition = partition;
  rewind(state, resetTo);
  return true;
}

export function toMember(consumers: readonly Consumer[]): Member | undefined {
  if (consumers.length === 0) return undefined;
  const offers: Record<string, number> = {};
  for (const { digest, responsive } of consumers) offers[digest] = (offers[digest] ?? 0) + Number(responsive);
  return { consumers: consumers.length, offers };
}
