import { mapField } from "../errors/fields.js";
import { ScheduleService } from "../gen/factline/v1/schedules_pb.js";
import { dateToTimestamp } from "../wire/scalars.js";
import { uuid7 } from "../wire/uuid.js";
import type { CallOptions, Connection } from "./connection.js";
import { type Listing, listing } from "./listing.js";
import { checkString } from "./payload.js";
import {
  fromWireSchedule,
  type NewSchedule,
  type PendingSchedule,
  toWireSchedule,
  toWireScheduleKey,
} from "./schedule-messages.js";

export interface Schedules {
  /** Creates all or none. A repeat with a used `idempotencyKey` changes nothing. */
  create(
    schedules: NewSchedule | readonly NewSchedule[],
    options?: CallOptions & { idempotencyKey?: string },
  ): Promise<void>;
  /** Without a name, it cancels every schedule of the id. Gives how many; 0 is no error. */
  cancel(id: string, name?: string, options?: CallOptions): Promise<number>;
  /** Soonest first. */
  list(options?: CallOptions & { id?: string; dueBefore?: Date }): Listing<PendingSchedule>;
  /** Gives false when no pending schedule has that id and name. */
  pause(id: string, name?: string, options?: CallOptions): Promise<boolean>;
  /** Gives false when no pending schedule has that id and name. */
  resume(id: string, name?: string, options?: CallOptions): Promise<boolean>;
  /** Fires now every occurrence that would be due by `until`, and gives how many. For tests and operators. */
  runDue(until: Date, options?: CallOptions): Promise<number>;
}

export function createSchedules(connection: Connection): Schedules {
  const { method } = ScheduleService;
  const key = (id: string, name: string): { id: string; name: string } => ({
    id: checkString(id, "id"),
    name: checkString(name, "name"),
  });
  return {
    async create(schedules, { idempotencyKey, signal } = {}) {
      const request = {
        schedules: mapField("schedules", [schedules].flat(), toWireSchedule),
        idempotencyKey: checkString(idempotencyKey || uuid7(), "idempotencyKey"),
      };
      await connection.call(method.schedule, request, signal);
    },

    async cancel(id, name, { signal } = {}) {
      const checked = toWireScheduleKey({ id, name });
      return (await connection.call(method.cancelSchedule, { id: checked.id, name: checked.name }, signal)).cancelled;
    },

    list: ({ id = "", dueBefore, signal } = {}) =>
      listing(async (pageToken) => {
        const request = { id: checkString(id, "id"), dueBefore: dueBefore && dateToTimestamp(dueBefore, "dueBefore") };
        const page = await connection.call(method.listSchedules, { ...request, pageToken }, signal);
        return [page.schedules.map(fromWireSchedule), page.nextPageToken];
      }),

    pause: async (id, name = "", { signal } = {}) =>
      (await connection.call(method.pauseSchedule, key(id, name), signal)).found,

    resume: async (id, name = "", { signal } = {}) =>
      (await connection.call(method.resumeSchedule, key(id, name), signal)).found,

    runDue: async (until, { signal } = {}) =>
      (await connection.call(method.runDue, { until: dateToTimestamp(until, "until") }, signal)).fired,
  };
}
