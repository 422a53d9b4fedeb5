import type { Clock } from "../../../sdk/time/clock.js";
import { eventSize } from "../event.js";
import { PAGE_BYTES } from "../page.js";
import { comparePlaces, type DueSchedule, indexAfter, type Place, type ScheduleStorage } from "../schedule-storage.js";
import { byteOrder } from "./byte-order.js";
import type { MemoryNamespaces } from "./namespaces.js";
import type { ScheduleRow } from "./schedule-table.js";

export function createMemorySchedules(namespaces: MemoryNamespaces, clock: Clock): ScheduleStorage {
  const now = (): number => Math.floor(clock.now());
  return {
    now: async () => now(),

    namespaces: async (limit) =>
      [...namespaces.all]
        .flatMap(([name, { schedules }]) => (schedules.size > 0 ? [name] : []))
        .sort(byteOrder)
        .slice(0, limit),

    async upcoming(within, limit) {
      const found = [...namespaces.all].flatMap(([namespace, { schedules }]) => {
        const nextAt = schedules.active[0]?.nextAt;
        return nextAt === undefined || nextAt > now() + within || schedules.withheld ? [] : [{ namespace, nextAt }];
      });
      return { now: now(), namespaces: found.sort((a, b) => a.nextAt - b.nextAt).slice(0, limit) };
    },

    async due(name, until, limit, after) {
      const { schedules } = namespaces.read(name);
      const active = schedules.withheld ? [] : schedules.active;
      const bound = until ?? now();
      const due = sliceAfter(active, after, limit).filter(({ nextAt }) => nextAt <= bound);
      const later = active[indexAfter(active, { nextAt: bound + 1, id: "", name: "" })]?.nextAt;
      return { now: now(), schedules: due.map(toDue), later };
    },

    async step(name, steps, early) {
      const { schedules, log } = namespaces.read(name);
      const time = now();
      const fired: number[] = [];
      let taken = 0;
      for (const { id, name, nextAt, revision, eventId, outcome } of steps) {
        const row = schedules.get(id, name);
        if (!row || row.paused || row.event.id !== revision || row.nextAt !== nextAt) continue;
        if (nextAt > time && !early) continue;
        taken++;
        if (outcome === "remove") schedules.cancel(row);
        else schedules.set(outcome === "pause" ? { ...row, paused: true } : { ...row, nextAt: outcome });
        if (eventId === undefined) continue;
        log.append(row.stream, { ...row.event, id: eventId, effectiveAt: nextAt }, time);
        fired.push(nextAt);
      }
      return { taken, fired, head: log.head, recordedAt: log.stamp(time) };
    },

    async list(name, { id, dueBefore = Number.POSITIVE_INFINITY, after, limit }) {
      const table = namespaces.read(name).schedules;
      const candidates = (id === "" ? [table.active, table.paused] : [table.ofId(id).sort(comparePlaces)])
        .flatMap((sorted) => sliceAfter(sorted, after, limit + 1))
        .filter(({ nextAt }) => nextAt < dueBefore)
        .sort(comparePlaces);
      const schedules: ScheduleRow[] = [];
      let bytes = 0;
      for (const row of candidates) {
        if (schedules.length === limit || bytes >= PAGE_BYTES) break;
        schedules.push(row);
        bytes += eventSize(row.event) + Buffer.byteLength(row.id + row.name + row.stream + row.cron?.expression);
      }
      return { schedules, more: schedules.length < candidates.length };
    },

    async setPaused(namespace, id, name, paused) {
      const { schedules } = namespaces.read(namespace);
      const row = schedules.get(id, name);
      if (row && row.paused !== paused) schedules.set({ ...row, paused, resumedAt: paused ? row.resumedAt : now() });
      return row !== undefined;
    },
  };
}

function sliceAfter(sorted: readonly ScheduleRow[], after: Place | undefined, limit: number): ScheduleRow[] {
  const start = after ? indexAfter(sorted, after) : 0;
  return sorted.slice(start, start + limit);
}

function toDue({ id, name, nextAt, event, cron, missed, resumedAt }: ScheduleRow): DueSchedule {
  return { id, name, nextAt, revision: event.id, cron, missed, resumedAt, bytes: eventSize(event) };
}
