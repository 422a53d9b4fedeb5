import { indexAfter, type NewSchedule, type PendingSchedule, type ScheduleKey } from "../schedule-storage.js";

/** A row is never changed, only replaced, so a copy of a list of rows is a snapshot. */
export type ScheduleRow = Readonly<PendingSchedule & { resumedAt?: number }>;

/** One namespace's pending schedules. */
export class ScheduleTable {
  /** By id, then by name. */
  readonly #rows = new Map<string, Map<string, ScheduleRow>>();
  /** In due order. */
  readonly active: ScheduleRow[] = [];
  /** In due order. */
  readonly paused: ScheduleRow[] = [];
  /** True while the namespace is half imported. */
  withheld = false;

  get size(): number {
    return this.active.length + this.paused.length;
  }

  get(id: string, name: string): ScheduleRow | undefined {
    return this.#rows.get(id)?.get(name);
  }

  ofId(id: string): ScheduleRow[] {
    return [...(this.#rows.get(id)?.values() ?? [])];
  }

  /** The first of `schedules` whose key would still be taken after `cancels`. */
  findTaken(schedules: readonly NewSchedule[], cancels: readonly ScheduleKey[]): NewSchedule | undefined {
    if (schedules.length === 0) return undefined;
    const freed = new Set(cancels.map(({ id, name }) => (name === undefined ? id : `${id}\0${name}`)));
    return schedules.find(
      ({ id, name, replace }) => !replace && this.get(id, name) && !freed.has(id) && !freed.has(`${id}\0${name}`),
    );
  }

  put({ id, name, stream, event, cron, missed, nextAt }: NewSchedule): void {
    if (nextAt === undefined) return void this.cancel({ id, name });
    // The caller's bytes may be a view into a large request.
    const own = { ...event, data: new Uint8Array(event.data) };
    this.set({ id, name, stream, event: own, cron, missed, nextAt, paused: false });
  }

  set(row: ScheduleRow): void {
    this.cancel(row);
    this.#rows.set(row.id, (this.#rows.get(row.id) ?? new Map()).set(row.name, row));
    const order = row.paused ? this.paused : this.active;
    order.splice(indexAfter(order, row), 0, row);
  }

  /** Gives how many were cancelled. */
  cancel({ id, name }: ScheduleKey): number {
    const rows = name === undefined ? this.ofId(id) : [this.get(id, name)].filter((row) => row !== undefined);
    for (const row of rows) {
      const order = row.paused ? this.paused : this.active;
      const index = indexAfter(order, row) - 1;
      // Firing takes from the front, where shift is much cheaper than splice.
      if (index === 0) order.shift();
      else order.splice(index, 1);
      this.#rows.get(id)?.delete(row.name);
    }
    if (this.#rows.get(id)?.size === 0) this.#rows.delete(id);
    return rows.length;
  }

  cancelAimedAt(stream: string): void {
    for (const row of [...this.active, ...this.paused]) if (row.stream === stream) this.cancel(row);
  }
}
