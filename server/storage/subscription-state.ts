import { createHash, randomUUID } from "node:crypto";
import type { Filter } from "./filter.js";
import type { Partition, SlotProgress, SubscriptionState } from "./subscription-storage.js";

/** Equal for lists of filters that differ only in order and repeats. */
export function digestOf(filters: readonly Filter[]): string {
  const set = (values: string[]): string[] => [...new Set(values)].sort();
  const parts = filters.map(({ streams, streamPrefixes, types, tags, correlationId }) =>
    JSON.stringify([set(streams), set(streamPrefixes), set(types), set(tags), correlationId]),
  );
  return createHash("sha256").update(set(parts).join()).digest("base64url").slice(0, 22);
}

export function newState(filters: readonly Filter[], partition: Partition, slots: SlotProgress[]): SubscriptionState {
  const digest = digestOf(filters);
  return { version: 1, id: randomUUID(), generation: 0, partition, digest, introduced: [digest], members: {}, slots };
}

/** Every matching event up to here is handled, except those of held keys. */
export function checkpointOf({ slots }: SubscriptionState): number {
  return Math.min(...slots.map(({ scanned, pending }) => (pending[0] ?? scanned + 1) - 1));
}
