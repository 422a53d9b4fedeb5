import type { NewSchedule, ScheduleKey } from "../schedule-storage.js";

/** One namespace's pending schedules. */
export class ScheduleTable {
  /** By id, then by name. */
  readonly #rows = new Map<string, Map<string, NewSchedule>>();

  /** The first of `schedules` whose key would still be taken after `cancels`. */
  findTaken(schedules: readonly NewSchedule[], cancels: readonly ScheduleKey[]): NewSchedule | undefined {
    return schedules.find(
      ({ id, name, replace }) =>
        !replace &&
        this.#rows.get(id)?.has(name) &&
        !cancels.some((key) => key.id === id && (key.name ?? name) === name),
    );
  }

  put(schedule: NewSchedule): void {
    this.#rows.set(schedule.id, (this.#rows.get(schedule.id) ?? new Map()).set(schedule.name, schedule));
  }

  /** Gives how many were cancelled. */
  cancel({ id, name }: ScheduleKey): number {
    const named = this.#rows.get(id);
    if (!named) return 0;
    const before = named.size;
    if (name === undefined) named.clear();
    else named.delete(name);
    if (named.size === 0) this.#rows.delete(id);
    return before - named.size;
  }

  cancelAimedAt(stream: string): void {
    for (const named of this.#rows.values()) {
      for (const schedule of named.values()) if (schedule.stream === stream) this.cancel(schedule);
    }
  }
}
