import type { MessageInitShape } from "@bufbuild/protobuf";
import { invalidField, mapField, within } from "../../sdk/errors/fields.js";
import type { AppendRequest } from "../../sdk/gen/factline/v1/events_pb.js";
import type * as wire from "../../sdk/gen/factline/v1/schedules_pb.js";
import { Missed as WireMissed } from "../../sdk/gen/factline/v1/schedules_pb.js";
import { fromTimestamp, toTimestamp } from "../../sdk/wire/scalars.js";
import type { Schedules } from "../schedules/index.js";
import { checkCount, ownMetadata } from "../schedules/rules.js";
import type { Append } from "../storage/event-storage.js";
import type { Cron, Missed, NewSchedule, PendingSchedule } from "../storage/schedule-storage.js";

type ScheduleParts = Pick<Append, "schedules" | "cancelSchedules">;

const NO_PARTS: ScheduleParts = { schedules: [], cancelSchedules: [] };

const POLICIES: Record<number, Missed> = {
  [WireMissed.UNSPECIFIED]: "once",
  [WireMissed.ONCE]: "once",
  [WireMissed.ALL]: "all",
  [WireMissed.SKIP]: "skip",
};

/** Checks a request's schedules and cancels, and works out first due times. */
export function fromScheduleParts(
  service: Schedules,
  request: Pick<AppendRequest, "schedules" | "cancelSchedules">,
): ScheduleParts {
  if (request.schedules.length === 0 && request.cancelSchedules.length === 0) return NO_PARTS;
  checkCount("cancel_schedules", request.cancelSchedules.length);
  const schedules = fromNewSchedules(request.schedules);
  const cancelSchedules = request.cancelSchedules.map(({ id, name }) => ({ id, name }));
  service.admit(schedules, cancelSchedules);
  return { schedules, cancelSchedules };
}

export function fromNewSchedules(schedules: readonly wire.NewSchedule[]): NewSchedule[] {
  checkCount("schedules", schedules.length);
  return mapField("schedules", schedules, fromNewSchedule);
}

function fromNewSchedule({ id, name, when, stream, event, replace, missed }: wire.NewSchedule): NewSchedule {
  if (when.case === undefined) throw invalidField("when", "must be set: give at or cron");
  if (!event) throw invalidField("event", "must be set");
  const policy = POLICIES[missed];
  if (!policy) throw invalidField("missed", `must be ONCE, ALL or SKIP, not ${missed}`);
  const { $typeName: _name, $unknown: _unknown, ...fields } = event;
  return {
    id,
    name,
    stream,
    event: { ...fields, effectiveAt: undefined },
    cron: when.case === "cron" ? within("cron", () => fromCron(when.value)) : undefined,
    missed: policy,
    nextAt: when.case === "at" ? fromTimestamp(when.value, "at", Math.ceil) : undefined,
    replace,
  };
}

function fromCron({ expression, timeZone, start, end }: wire.Cron): Cron {
  return {
    expression,
    timeZone,
    start: start && fromTimestamp(start, "start", Math.ceil),
    end: end && fromTimestamp(end, "end"),
  };
}

export function toPendingSchedule(schedule: PendingSchedule): MessageInitShape<typeof wire.PendingScheduleSchema> {
  const { id, name, stream, event, cron, paused } = schedule;
  const nextAt = toTimestamp(schedule.nextAt);
  const bound = (time: number | undefined) => (time === undefined ? undefined : toTimestamp(time));
  return {
    id,
    name,
    when: cron
      ? { case: "cron", value: { ...cron, start: bound(cron.start), end: bound(cron.end) } }
      : { case: "at", value: nextAt },
    stream,
    event: { ...event, id: "", metadata: ownMetadata(event), effectiveAt: undefined },
    missed: { once: WireMissed.ONCE, all: WireMissed.ALL, skip: WireMissed.SKIP }[schedule.missed],
    nextAt,
    paused,
  };
}
