import { invalidField, mapField, quote, within } from "../../sdk/errors/fields.js";
import { LIMITS } from "../../sdk/wire/limits.js";
import type { Filter } from "./filter.js";
import { newState } from "./subscription-state.js";
import {
  type Hold,
  type Partition,
  SLOTS,
  type SlotProgress,
  type SubscriptionRecords,
} from "./subscription-storage.js";

/** A subscription without its consumers and leases. It is a stored format: plain JSON, and only added to. */
export interface ExportedSubscription {
  version: 1;
  name: string;
  filters: Filter[];
  partition: Partition;
  slots: SlotProgress[];
}

/** A held key, likewise. */
export interface ExportedHold extends Hold {
  subscription: string;
}

/** Export a subscription before its holds: in that order nothing is lost even while its consumers run. */
export interface SubscriptionTransfer {
  /** Subscriptions whose names sort after `after`. A page shorter than `limit` is the last. */
  exportSubscriptions(namespace: string, after: string, limit: number): Promise<ExportedSubscription[]>;
  /** Holds whose keys sort after `after`; unset at first, because a key may be empty. */
  exportHolds(namespace: string, name: string, after: string | undefined, limit: number): Promise<ExportedHold[]>;
  /** Takes an `ExportedSubscription` or throws `INVALID_FIELD`. One that exists already is left as it is. */
  importSubscription(namespace: string, subscription: unknown): Promise<void>;
  /** Takes `ExportedHold`s of imported subscriptions or throws `INVALID_FIELD`. A repeat changes nothing. */
  importHolds(namespace: string, holds: readonly unknown[]): Promise<void>;
}

export function createSubscriptionTransfer(records: SubscriptionRecords): SubscriptionTransfer {
  async function putHolds(namespace: string, name: string, put: Hold[]): Promise<void> {
    while (true) {
      const stored = await records.load(namespace, name);
      if (!stored) throw invalidField("subscription", `names ${quote(name)}, which must be imported first`);
      // A new generation makes a server that already delivers it read the holds.
      const state = { ...stored.state, generation: stored.state.generation + 1 };
      if (await records.commit(namespace, name, stored.revision, { state, put })) return;
    }
  }

  return {
    async exportSubscriptions(namespace, after, limit) {
      // No name holds NUL, so this is the next possible one.
      return (await records.list(namespace, `${after}\u0001`, limit)).map(({ name, filters, state }) => ({
        version: 1,
        name,
        filters,
        partition: state.partition,
        slots: state.slots.map(({ owner: _, ...progress }) => progress),
      }));
    },

    async exportHolds(namespace, name, after, limit) {
      const holds = await records.holds(namespace, name, { which: "all", after, limit });
      return holds.map(({ erased: _, ...hold }) => ({ subscription: name, ...hold }));
    },

    async importSubscription(namespace, subscription) {
      const { name, filters, partition, slots } = checkExportedSubscription(subscription);
      await records.commit(namespace, name, 0, { state: newState(filters, partition, slots), filters });
    },

    async importHolds(namespace, holds) {
      const byName = new Map<string, Map<string, Hold>>();
      for (const { subscription, ...hold } of holds.map(checkExportedHold)) {
        byName.set(subscription, (byName.get(subscription) ?? new Map()).set(hold.key, hold));
      }
      for (const [name, byKey] of byName) await putHolds(namespace, name, [...byKey.values()]);
    },
  };
}

export function checkExportedSubscription(value: unknown): ExportedSubscription {
  const given = fields(value, "subscription");
  if (given.version !== 1) throw invalidField("version", "must be 1; a later format needs a later Factline");
  const name = text(given.name, "name");
  if (name === "") throw invalidField("name", "must not be empty");
  const slots = mapField("slots", list(given.slots, "slots"), checkSlot);
  if (slots.length !== SLOTS) throw invalidField("slots", `must hold ${SLOTS} entries`);
  const filters = mapField("filters", list(given.filters, "filters"), checkFilter);
  const bytes = Buffer.byteLength(JSON.stringify(filters));
  if (bytes > 7 * LIMITS.filterBytes) throw invalidField("filters", "is larger than any subscription's can be");
  const partition = fields(given.partition, "partition");
  return { version: 1, name, filters, partition: within("partition", () => checkPartition(partition)), slots };
}

export function checkExportedHold(value: unknown): ExportedHold {
  const given = fields(value, "hold");
  if (typeof given.suspect !== "boolean") throw invalidField("suspect", "must be true or false");
  return {
    subscription: text(given.subscription, "subscription"),
    key: text(given.key, "key"),
    slot: whole(given.slot, "slot", 0, SLOTS - 1),
    position: whole(given.position, "position", 1),
    attempts: whole(given.attempts, "attempts", 0, 2 ** 32 - 1),
    error: text(given.error, "error", 3 * LIMITS.errorText),
    suspect: given.suspect,
    wakeAt: whole(given.wakeAt, "wakeAt"),
    parkedAt: whole(given.parkedAt, "parkedAt", 0, Date.UTC(9999, 0)),
  };
}

function checkPartition({ by, metadataKey }: Record<string, unknown>): Partition {
  if (by !== "stream" && by !== "none" && by !== "correlation-id" && by !== "metadata") {
    throw invalidField("by", "must be stream, none, correlation-id or metadata");
  }
  return { by, metadataKey: text(metadataKey, "metadataKey") };
}

function checkFilter(value: unknown): Filter {
  const given = fields(value, "filter");
  const texts = (field: string): string[] => list(given[field], field).map((item) => text(item, field));
  return {
    streams: texts("streams"),
    streamPrefixes: texts("streamPrefixes"),
    types: texts("types"),
    tags: texts("tags"),
    correlationId: text(given.correlationId, "correlationId"),
  };
}

function checkSlot(value: unknown): SlotProgress {
  const given = fields(value, "slot");
  const scanned = whole(given.scanned, "scanned");
  let last = 0;
  const pending = list(given.pending, "pending").map((position) => {
    last = whole(position, "pending", last + 1, scanned);
    return last;
  });
  return { scanned, pending, handled: whole(given.handled, "handled"), replay: whole(given.replay, "replay") };
}

function fields(value: unknown, field: string): Record<string, unknown> {
  if (typeof value !== "object" || value === null) throw invalidField(field, "must be an object");
  return value as Record<string, unknown>;
}

function list(value: unknown, field: string): unknown[] {
  if (!Array.isArray(value)) throw invalidField(field, "must be an array");
  return value;
}

function text(value: unknown, field: string, most: number = LIMITS.name): string {
  if (typeof value === "string" && value.isWellFormed() && !value.includes("\0") && Buffer.byteLength(value) <= most) {
    return value;
  }
  throw invalidField(field, `must be text of up to ${most} bytes, without NUL`);
}

function whole(value: unknown, field: string, least: number = 0, most: number = Number.MAX_SAFE_INTEGER - 1): number {
  if (typeof value === "number" && Number.isInteger(value) && value >= least && value <= most) return value;
  throw invalidField(field, `must be a whole number from ${least} to ${most}`);
}
