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

interface Definition {
  id: string;
  name: string;
  stream: string;
  /** Its id is never that of a fired event. It tells this schedule from others that had or will have the same key. */
  event: NewEvent;
  /** Unset: it fires once. */
  cron: Cron | undefined;
  missed: Missed;
}

/** A schedule that has passed the rules. A request names no key twice. */
export interface NewSchedule extends Definition {
  /** The first due time. Unset: the cron has ended, so nothing is stored, though it may still replace another. */
  nextAt: number | undefined;
  replace: boolean;
}

export interface PendingSchedule extends Definition {
  nextAt: number;
  paused: boolean;
}

/** Schedules sort by these, in this order. */
export interface Place {
  nextAt: number;
  id: string;
  name: string;
}

/** What the scheduler needs to know of a schedule. The event stays in the storage. */
export interface DueSchedule extends Place {
  /** The id of its event. */
  revision: string;
  cron: Cron | undefined;
  missed: Missed;
  /** When it was last resumed, or imported. */
  resumedAt: number | undefined;
  /** Roughly the size of its event. */
  bytes: number;
}

export interface DuePage {
  now: number;
  schedules: DueSchedule[];
  /** The first due time past the bound that was asked for. */
  later: number | undefined;
}

/** Moves one schedule on. It has no effect unless that is unpaused and still has this revision and `nextAt`. */
export interface Step extends Place {
  revision: string;
  /** The id of the event to append for `nextAt`. Unset: append none. */
  eventId: string | undefined;
  /** The due time after this step, or what becomes of the schedule. */
  outcome: number | "remove" | "pause";
}

export interface Stepped {
  /** How many steps took effect. */
  taken: number;
  /** The due time of each event that was appended. */
  fired: number[];
  head: number;
  recordedAt: number;
}

export interface ScheduleQuery {
  /** Empty: any. */
  id: string;
  dueBefore: number | undefined;
  after: Place | undefined;
  limit: number;
}

export interface Upcoming {
  now: number;
  namespaces: { namespace: string; nextAt: number }[];
}

/**
 * Schedules are created and cancelled by `EventStorage.append`, so that they commit with events.
 * Nothing is upcoming or due in a namespace whose import has not finished.
 */
export interface ScheduleStorage {
  /** The time by which schedules fall due. */
  now(): Promise<number>;
  /** The namespaces that have schedules, in byte order. */
  namespaces(limit: number): Promise<string[]>;
  /** The namespaces where something is due within this many milliseconds, soonest first. */
  upcoming(within: number, limit: number): Promise<Upcoming>;
  /** The unpaused schedules that are due by `until` (unset: now), in order. */
  due(namespace: string, until: number | undefined, limit: number, after?: Place): Promise<DuePage>;
  /** Takes the steps in order, in one transaction. Unless `early`, one that is not yet due has no effect. */
  step(namespace: string, steps: readonly Step[], early: boolean): Promise<Stepped>;
  /** In order. A page also ends with the schedule that reaches `PAGE_BYTES`. */
  list(namespace: string, query: ScheduleQuery): Promise<{ schedules: PendingSchedule[]; more: boolean }>;
  /** Gives false when no schedule has the key. */
  setPaused(namespace: string, id: string, name: string, paused: boolean): Promise<boolean>;
}

export function comparePlaces(a: Place, b: Place): number {
  if (a.nextAt !== b.nextAt) return a.nextAt - b.nextAt;
  if (a.id !== b.id) return a.id < b.id ? -1 : 1;
  return a.name === b.name ? 0 : a.name < b.name ? -1 : 1;
}

/** The index of the first of `sorted` that comes after `place`. */
export function indexAfter(sorted: readonly Place[], place: Place): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = Math.floor((low + high) / 2);
    if (comparePlaces(sorted[middle] as Place, place) <= 0) low = middle + 1;
    else high = middle;
  }
  return low;
}
