import type { FactlineError } from "../../../sdk/errors/factline-error.js";
import type { Append, AppendResult, GroupResult, StreamAppend, StreamVersion } from "../event-storage.js";
import { conditionFailed, duplicateEventId, scheduleExists, streamDeleted, wrongExpectedVersion } from "../refusals.js";
import type { NewSchedule } from "../schedule-storage.js";
import type { Query } from "./database.js";
import { expectationColumn, toEventJson } from "./event-columns.js";

type Refusal =
  | { refusal: "wrongVersion"; index: number; actual: number }
  | { refusal: "streamDeleted" | "scheduleStreamDeleted" | "scheduleExists"; index: number }
  | { refusal: "conditionFailed"; position: number }
  | { refusal: "duplicateEventId"; eventId: string };

interface Success {
  position: number;
  duplicate: boolean;
  cancelled?: number;
  /** The first result of a used key. */
  streams?: StreamVersion[];
  /** Otherwise, one for each of the append's own streams. */
  versions: number[];
}

/** Commits a group of any appends, deciding about each in turn. */
export async function appendEach(write: Query, namespace: string, group: readonly Append[]): Promise<GroupResult> {
  type Row = { outcomes: (Success | Refusal)[]; recorded_at: number };
  const rows = await write<Row>("select * from SCHEMA.append_each($1, $2)", [namespace, group.map(toRequest)]);
  const row = rows[0] as Row;
  const outcomes = row.outcomes.map((outcome, index) =>
    "refusal" in outcome ? toError(group[index] as Append, outcome) : toResult(group[index] as Append, outcome),
  );
  return { outcomes, recordedAt: row.recorded_at };
}

function toRequest({ streams, idempotencyKey, condition, schedules, cancelSchedules }: Append): object {
  return {
    key: idempotencyKey || undefined,
    streams: streams.map(({ stream, expected, events }) => ({
      stream,
      expected: expectationColumn(expected),
      events: events.map(toEventJson),
    })),
    condition: condition && {
      after: condition.after,
      filters: condition.filters.length > 0 ? condition.filters : [{}],
    },
    ...(schedules.length + cancelSchedules.length > 0 && {
      cancels: cancelSchedules,
      schedules: schedules.map((schedule) => ({ ...schedule, event: toEventJson(schedule.event) })),
    }),
  };
}

function toResult(append: Append, { position, duplicate, cancelled = 0, streams, versions }: Success): AppendResult {
  streams ??= append.streams.map(({ stream, events }, index) => ({
    stream,
    version: versions[index] as number,
    eventCount: events.length,
  }));
  return { position, streams, duplicate, cancelled };
}

function toError(append: Append, outcome: Refusal): FactlineError {
  switch (outcome.refusal) {
    case "wrongVersion": {
      const { stream, expected } = append.streams[outcome.index] as StreamAppend;
      return wrongExpectedVersion(stream, expected, outcome.actual);
    }
    case "streamDeleted":
      return streamDeleted((append.streams[outcome.index] as StreamAppend).stream);
    case "scheduleStreamDeleted":
      return streamDeleted((append.schedules[outcome.index] as NewSchedule).stream);
    case "scheduleExists": {
      const { id, name } = append.schedules[outcome.index] as NewSchedule;
      return scheduleExists(id, name);
    }
    case "conditionFailed":
      return conditionFailed(outcome.position);
    case "duplicateEventId":
      return duplicateEventId(outcome.eventId);
  }
}
