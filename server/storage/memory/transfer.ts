import type { Clock } from "../../../sdk/time/clock.js";
import { DELETED_TYPE, eventSize } from "../event.js";
import { PAGE_BYTES } from "../page.js";
import { comparePlaces } from "../schedule-storage.js";
import type { Item, Misfit, PlainEvent, Progress, TransferStorage } from "../transfer-storage.js";
import { byteOrder } from "./byte-order.js";
import type { MemoryNamespace, MemoryNamespaces } from "./namespaces.js";

export function createMemoryTransfer(namespaces: MemoryNamespaces, clock: Clock): TransferStorage {
  const restores = new Map<string, Progress & { head: number }>();
  return {
    async freeze(name) {
      const namespace = namespaces.read(name);
      return { head: namespace.log.head, pages: paged(itemsOf(namespace)), release: async () => {} };
    },

    progress: async (name) => structuredClone(restores.get(name)),

    async restore(name, { exportId, offset, items, last }) {
      const namespace = namespaces.write(name);
      const { log, snapshots, schedules, idempotencyKeys } = namespace;
      if (!restores.has(name) && log.head + snapshots.size + schedules.size + idempotencyKeys.size === 0) {
        restores.set(name, { exportId, stored: 0, finished: false, head: 0 });
        schedules.withheld = true;
      }
      const progress = restores.get(name);
      if (progress?.exportId !== exportId || (progress.head !== log.head && !progress.finished)) {
        return { occupied: true };
      }
      if (progress.stored !== offset || progress.finished) return { ...progress };
      for (const [index, item] of items.entries()) {
        const misfit = item && restoreItem(namespace, item, Math.floor(clock.now()));
        if (misfit) return { misfit, index };
        progress.stored++;
        progress.head = log.head;
      }
      progress.finished = last;
      schedules.withheld = !last;
      return { ...progress };
    },

    async appendInOrder(name, key, events) {
      const { log, idempotencyKeys } = namespaces.write(name);
      const fresh = new Map<string, PlainEvent>();
      for (const [index, event] of idempotencyKeys.has(key) ? [] : events.entries()) {
        const { id, stream, type, data } = event;
        const known = log.byId.get(id) ?? fresh.get(id);
        if (known?.stream === stream && known.type === type && Buffer.compare(known.data, data) === 0) continue;
        if (known || log.isDeleted(stream)) return { misfit: known ? "taken" : "deleted", index };
        fresh.set(id, event);
      }
      for (const event of fresh.values()) log.append(event.stream, event, clock.now());
      if (fresh.size > 0) idempotencyKeys.set(key, { position: log.head, streams: [], duplicate: false, cancelled: 0 });
      return { appended: fresh.size, head: log.head };
    },
  };
}

function itemsOf({ log, snapshots, schedules, idempotencyKeys }: MemoryNamespace): Item[] {
  const byKey = <T>(map: Map<string, T>): [string, T][] => [...map].sort(([a], [b]) => byteOrder(a, b));
  return [
    log.events.map((value): Item => ({ record: "event", value })),
    byKey(snapshots).flatMap(([, kinds]) => byKey(kinds).map(([, value]): Item => ({ record: "snapshot", value }))),
    byKey(idempotencyKeys).map(([key, result]): Item => ({ record: "idempotencyKey", value: { ...result, key } })),
    [...schedules.active, ...schedules.paused]
      .sort(comparePlaces)
      .map((value): Item => ({ record: "schedule", value })),
  ].flat();
}

function* paged(items: readonly Item[]): Generator<Item[]> {
  let page: Item[] = [];
  let bytes = 0;
  for (const item of items) {
    page.push(item);
    if (item.record === "event") bytes += eventSize(item.value);
    else if (item.record === "schedule") bytes += eventSize(item.value.event);
    else bytes += 256 + (item.record === "snapshot" ? item.value.data.length : 0);
    if (bytes < PAGE_BYTES) continue;
    yield page;
    [page, bytes] = [[], 0];
  }
  yield page;
}

function restoreItem(namespace: MemoryNamespace, { record, value }: Item, now: number): Misfit["misfit"] | undefined {
  const { log, snapshots, schedules, idempotencyKeys } = namespace;
  if (record !== "idempotencyKey" && log.isDeleted(value.stream)) return "deleted";
  switch (record) {
    case "event": {
      const version = log.version(value.stream);
      if (value.position <= log.head) return "position";
      if (log.stamp(value.recordedAt) > value.recordedAt) return "time";
      if (value.type === DELETED_TYPE ? version > 0 : value.version !== version + 1) return "version";
      if (log.byId.has(value.id)) return "taken";
      return void log.insert(value);
    }
    case "snapshot": {
      const kinds = snapshots.get(value.stream) ?? new Map();
      if (value.version > log.version(value.stream)) return "pastEnd";
      if (kinds.has(value.kind)) return "taken";
      return void snapshots.set(value.stream, kinds.set(value.kind, value));
    }
    case "schedule":
      return schedules.get(value.id, value.name) ? "taken" : void schedules.set({ ...value, resumedAt: now });
    case "idempotencyKey": {
      const { key, position, streams } = value;
      if (position > log.head) return "pastEnd";
      if (idempotencyKeys.has(key)) return "taken";
      return void idempotencyKeys.set(key, { position, streams, duplicate: false, cancelled: 0 });
    }
  }
}
