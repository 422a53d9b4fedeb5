import type { NewEvent } from "./event.js";

export type Missed = "once" | "all" | "skip";

export interface Cron {
  expression: string;
  timeZone: string;
  start: number | undefined;
  end: number | undefined;
}

/** Without a name: every schedule of the id. */
export interface ScheduleKey {
  id: string;
  name: string | undefined;
}

/** A schedule that has passed the rules and has its first due time. A request names no key twice. */
export interface NewSchedule {
  id: string;
  name: string;
  stream: string;
  event: NewEvent;
  /** Unset: it fires once. */
  cron: Cron | undefined;
  missed: Missed;
  nextAt: number;
  replace: boolean;
}

/** Schedules are created and cancelled by `EventStorage.append`, so that they commit with events. */
export interface ScheduleStorage {
  /** The time by which schedules fall due. */
  now(): Promise<number>;
}
