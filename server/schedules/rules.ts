import { invalidField, limitExceeded, mapField, quote, within } from "../../sdk/errors/fields.js";
import { LIMITS } from "../../sdk/wire/limits.js";
import { uuid7 } from "../../sdk/wire/uuid.js";
import { admitEvent, checkName, checkOwnName, checkText } from "../events/rules.js";
import type { NewEvent } from "../storage/event.js";
import type { Cron, NewSchedule, ScheduleKey } from "../storage/schedule-storage.js";
import { nextOccurrence } from "./occurrences.js";

const ID_KEY = "factline.schedule-id";
const NAME_KEY = "factline.schedule-name";

export function checkKey({ id, name }: ScheduleKey): void {
  checkName("id", id);
  checkText("name", name ?? "");
}

export function checkCount(field: string, count: number): void {
  if (count > LIMITS.requestEvents) throw limitExceeded(field, count, LIMITS.requestEvents, "entries");
}

/** Checks a request's schedules, fills in their defaults and gives each cron its first due time, in place. */
export function admitSchedules(schedules: readonly NewSchedule[], now: number): void {
  const keys = new Set<string>();
  mapField("schedules", schedules, (schedule) => {
    admitSchedule(schedule);
    const { id, name, cron } = schedule;
    const key = `${id}\0${name}`;
    if (keys.has(key))
      throw invalidField("id", `${quote(id)} comes twice with the name ${quote(name)}; give each key once`);
    keys.add(key);
    if (cron) schedule.nextAt = nextOccurrence(cron, now);
  });
}

/** The rules that do not depend on the time, so that a request which passed once passes when it is repeated. */
export function admitSchedule(schedule: Omit<NewSchedule, "replace">): void {
  const { id, name, stream, event, cron } = schedule;
  checkKey(schedule);
  checkOwnName("stream", stream);
  event.metadata = { ...event.metadata, [ID_KEY]: id, [NAME_KEY]: name };
  within("event", () => admitEvent(event));
  event.id = uuid7();
  event.effectiveAt = undefined;
  if (cron) within("cron", () => admitCron(cron));
}

function admitCron(cron: Cron): void {
  checkText("expression", cron.expression);
  checkText("time_zone", cron.timeZone);
  cron.timeZone ||= "UTC";
  const first = nextOccurrence(cron, (cron.start ?? 0) - 1);
  if (first === undefined && cron.start !== undefined) {
    throw invalidField(cron.end === undefined ? "start" : "end", "leaves the schedule no occurrence");
  }
}

/** A schedule's metadata as its owner gave it. */
export function ownMetadata({ metadata }: NewEvent): Record<string, string> {
  const { [ID_KEY]: _id, [NAME_KEY]: _name, ...own } = metadata;
  return own;
}
