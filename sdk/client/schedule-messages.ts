import { invalidField, within } from "../errors/fields.js";
import type * as wire from "../gen/factline/v1/schedules_pb.js";
import { Missed as WireMissed } from "../gen/factline/v1/schedules_pb.js";
import { dateToTimestamp, timestampToDate } from "../wire/scalars.js";
import { type NewEvent, toWireEvent } from "./events.js";
import { checkString, decodePayload, isJson, ownBytes } from "./payload.js";

/** What happens to the occurrences that fell into downtime: one event stands for all, each fires, or none does. */
export type Missed = "once" | "all" | "skip";

export type When =
  | {
      /** Fire once, at this time. A time in the past fires at once. */
      at: Date;
      cron?: undefined;
    }
  | {
      /** Five fields, six with seconds first, or a name such as `@daily`. */
      cron: string;
      /** An IANA zone. Default: UTC. */
      timeZone?: string;
      /** No occurrence comes before this. Default: now. */
      start?: Date;
      /** No occurrence comes after this. Default: never. */
      end?: Date;
      /** Default: `"once"`. */
      missed?: Missed;
      at?: undefined;
    };

export type NewSchedule = When & {
  id: string;
  /** Tells apart the schedules of one id. Default: empty. */
  name?: string;
  /** The stream to append to. */
  stream: string;
  /** Each firing gives it an id of its own, and the due time as `effectiveAt`. */
  event: Omit<NewEvent, "id" | "effectiveAt">;
  /** Take the place of a pending schedule with this id and name. Default: fail with `SCHEDULE_EXISTS`. */
  replace?: boolean;
};

export type PendingSchedule = When & {
  id: string;
  name: string;
  stream: string;
  event: Omit<NewEvent, "id" | "effectiveAt">;
  nextAt: Date;
  paused: boolean;
};

export interface ScheduleKey {
  id: string;
  /** Default: every schedule of the id. */
  name?: string;
}

const MISSED: Record<Missed, WireMissed> = { once: WireMissed.ONCE, all: WireMissed.ALL, skip: WireMissed.SKIP };

export function toWireSchedule(schedule: NewSchedule): wire.NewSchedule {
  const missed = MISSED[(schedule.cron !== undefined && schedule.missed) || "once"];
  if (missed === undefined) throw invalidField("missed", 'must be "once", "all" or "skip"');
  return {
    $typeName: "factline.v1.NewSchedule",
    id: checkString(schedule.id, "id"),
    name: checkString(schedule.name ?? "", "name"),
    when: toWireWhen(schedule),
    stream: checkString(schedule.stream, "stream"),
    event: within("event", () => toWireEvent(schedule.event)),
    replace: schedule.replace === true,
    missed,
  };
}

function toWireWhen(when: When): wire.NewSchedule["when"] {
  if ((when.at === undefined) === (when.cron === undefined))
    throw invalidField("at", "or cron must be set, and not both");
  if (when.cron === undefined) return { case: "at", value: dateToTimestamp(when.at, "at") };
  const value: wire.Cron = {
    $typeName: "factline.v1.Cron",
    expression: checkString(when.cron, "cron"),
    timeZone: checkString(when.timeZone ?? "", "timeZone"),
    start: when.start && dateToTimestamp(when.start, "start"),
    end: when.end && dateToTimestamp(when.end, "end"),
  };
  return { case: "cron", value };
}

export function toWireScheduleKey({ id, name }: ScheduleKey): wire.ScheduleKey {
  const checkedName = name === undefined ? undefined : checkString(name, "name");
  return { $typeName: "factline.v1.ScheduleKey", id: checkString(id, "id"), name: checkedName };
}

export function fromWireSchedule(schedule: wire.PendingSchedule): PendingSchedule {
  const { id, name, stream, paused, when } = schedule;
  const event = schedule.event as NonNullable<typeof schedule.event>;
  const common = {
    id,
    name,
    stream,
    event: {
      type: event.type,
      data: isJson(event.contentType) ? decodePayload(event) : ownBytes(event.data),
      contentType: event.contentType,
      metadata: event.metadata,
      correlationId: event.correlationId || undefined,
      causationId: event.causationId || undefined,
      tags: event.tags,
    },
    nextAt: timestampToDate(schedule.nextAt),
    paused,
  };
  if (when.case !== "cron") return { ...common, at: timestampToDate(when.value) };
  const { expression, timeZone, start, end } = when.value;
  return {
    ...common,
    cron: expression,
    timeZone,
    start: start && timestampToDate(start),
    end: end && timestampToDate(end),
    missed: (Object.keys(MISSED) as Missed[]).find((policy) => MISSED[policy] === schedule.missed),
  };
}
