import { invalidField, mapField } from "../../sdk/errors/fields.js";
import type { Context } from "../context.js";
import type { Events } from "../events/index.js";
import { fromPageToken, toPageToken } from "../events/page-token.js";
import { pageSize } from "../events/reads.js";
import { checkText } from "../events/rules.js";
import type { Append } from "../storage/event-storage.js";
import type { NewSchedule, PendingSchedule, ScheduleKey } from "../storage/schedule-storage.js";
import { admitSchedules, checkKey } from "./rules.js";
import { runDue } from "./run-due.js";
import { Scheduler } from "./scheduler.js";

export interface ListOptions {
  /** Empty: any. */
  id: string;
  dueBefore: number | undefined;
  pageToken: string;
  pageSize: number;
}

export interface Schedules {
  /** Checks the schedules and cancels of an append, and completes them in place. It never waits. */
  admit(schedules: readonly NewSchedule[], cancels: readonly ScheduleKey[]): void;
  /** Gives true when the key was already used. */
  create(namespace: string, schedules: NewSchedule[], idempotencyKey: string): Promise<boolean>;
  cancel(namespace: string, key: ScheduleKey): Promise<number>;
  list(namespace: string, options: ListOptions): Promise<{ schedules: PendingSchedule[]; nextPageToken: string }>;
  setPaused(namespace: string, id: string, name: string, paused: boolean): Promise<boolean>;
  runDue(namespace: string, until: number | undefined, signal: AbortSignal): Promise<number>;
  close(): Promise<void>;
}

const NOTHING: Append = { streams: [], idempotencyKey: "", condition: undefined, schedules: [], cancelSchedules: [] };

/** Further from 1970 than any due time, and near enough for the database. */
const FARTHEST_TIME = { before: -1e14, after: 1e15 };

export function createSchedules(context: Context, events: Events): Schedules {
  const { schedules: storage, notices } = context.storage;
  const scheduler = new Scheduler(context);

  return {
    admit(schedules, cancels) {
      mapField("cancel_schedules", cancels, checkKey);
      admitSchedules(schedules, scheduler.now());
    },

    async create(namespace, schedules, idempotencyKey) {
      admitSchedules(schedules, scheduler.now());
      const ended = schedules.findIndex(({ nextAt }) => nextAt === undefined);
      // With an ended cron this only asks about the key: the request may be a repeat from before the end.
      const append = { ...NOTHING, idempotencyKey, schedules: ended < 0 ? schedules : [] };
      const { duplicate } = await events.append(namespace, append);
      if (ended < 0 || duplicate) return duplicate;
      throw invalidField(`schedules[${ended}].cron.end`, "leaves the schedule no occurrence from now on");
    },

    async cancel(namespace, key) {
      checkKey(key);
      return (await events.append(namespace, { ...NOTHING, cancelSchedules: [key] })).cancelled;
    },

    async list(namespace, options) {
      const { id, dueBefore } = options;
      checkText("id", id);
      const token = fromPageToken(options.pageToken, "number", "string", "string");
      const after = token && {
        nextAt: Math.min(Math.max(token[0], FARTHEST_TIME.before), FARTHEST_TIME.after),
        id: token[1],
        name: token[2],
      };
      const limit = pageSize(options.pageSize);
      const { schedules, more } = await storage.list(namespace, { id, dueBefore, after, limit });
      const last = more ? schedules.at(-1) : undefined;
      return { schedules, nextPageToken: last ? toPageToken(last.nextAt, last.id, last.name) : "" };
    },

    async setPaused(namespace, id, name, paused) {
      checkKey({ id, name });
      const found = await storage.setPaused(namespace, id, name, paused);
      if (found && !paused) notices.send({ topic: "schedules", namespace });
      return found;
    },

    runDue: async (namespace, until, signal) => runDue(context, namespace, until ?? (await storage.now()), signal),

    close: () => scheduler.close(),
  };
}
