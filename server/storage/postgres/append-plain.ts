import { isUtf8 } from "node:buffer";
import type { NewEvent } from "../event.js";
import type { Append, Expectation, GroupResult } from "../event-storage.js";
import type { Query } from "./database.js";
import { contentTypeColumn, expectationColumn, metadataColumn, tagsColumn, textArray } from "./event-columns.js";

/** What a whole group asks of one stream. */
interface StreamPlan {
  /** Its place in the SQL arrays, from 1. */
  index: number;
  /** What the stream must be like before the group. */
  expected: Expectation;
  /** How many events the group adds. */
  count: number;
}

/** The SQL functions' result: the old head, the time, and each stream's old version. */
type Row = { result: (number | string)[] | null };

const MANY = `select SCHEMA.append_plain($1, $2, $3, $4, $5, $6, $7, $8,
  coalesce(convert_to($9, 'UTF8'), $10), $11, $12, $13, $14, $15, $16) as result`;
const SINGLE = "select SCHEMA.append_single($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12) as result";

const UNIQUE_VIOLATION = "23505";

/** Commits a group in which every append is plain and succeeds. For any other, it writes nothing and gives nothing. */
export async function appendPlain(
  write: Query,
  namespace: string,
  group: readonly Append[],
): Promise<GroupResult | undefined> {
  const plans = new Map<string, StreamPlan>();
  const events: NewEvent[] = [];
  const owners: number[] = [];
  const ordinals: number[] = [];
  for (const append of group) {
    if (append.idempotencyKey || append.condition || append.schedules.length + append.cancelSchedules.length > 0) {
      return undefined;
    }
    for (const entry of append.streams) {
      const plan = plans.get(entry.stream) ?? { index: plans.size + 1, expected: "any", count: 0 };
      plans.set(entry.stream, plan);
      if (!narrow(plan, entry.expected)) return undefined;
      for (const event of entry.events) {
        events.push(event);
        owners.push(plan.index);
        ordinals.push(++plan.count);
      }
    }
  }

  try {
    const [row] = await (events.length === 1 && plans.size === 1
      ? write<Row>(SINGLE, singleValues(namespace, plans, events[0] as NewEvent))
      : write<Row>(MANY, manyValues(namespace, plans, events, owners, ordinals)));
    return row?.result ? toResult(group, plans, row.result.map(Number)) : undefined;
  } catch (error) {
    if ((error as { code?: string }).code === UNIQUE_VIOLATION) return undefined;
    throw error;
  }
}

function singleValues(namespace: string, plans: Map<string, StreamPlan>, event: NewEvent): unknown[] {
  const [stream, { expected }] = plans.entries().next().value as [string, StreamPlan];
  return [
    namespace,
    stream,
    expectationColumn(expected),
    event.id,
    event.type,
    event.data,
    contentTypeColumn(event) ?? null,
    metadataColumn(event.metadata) ?? null,
    event.correlationId || null,
    event.causationId || null,
    tagsColumn(event) ?? null,
    event.effectiveAt ?? null,
  ];
}

function manyValues(
  namespace: string,
  plans: Map<string, StreamPlan>,
  events: readonly NewEvent[],
  owners: number[],
  ordinals: number[],
): unknown[] {
  const payloads = Buffer.concat(events.map((event) => event.data));
  // The driver sends bytea as hex, which costs more than all else here. What Postgres accepts as text goes as it is.
  const isText = isUtf8(payloads) && !payloads.includes(0);
  let end = 0;
  return [
    namespace,
    textArray([...plans.keys()]),
    `{${[...plans.values()].map((plan) => expectationColumn(plan.expected))}}`,
    `{${owners}}`,
    `{${ordinals}}`,
    `{${events.map((event) => event.id)}}`,
    textArray(events.map((event) => event.type)),
    `{${events.map((event) => (end += event.data.length))}}`,
    isText ? payloads : null,
    isText ? null : payloads,
    sparseColumn(events, contentTypeColumn),
    sparseColumn(events, (event) => metadataColumn(event.metadata)),
    sparseColumn(events, (event) => event.correlationId || undefined),
    sparseColumn(events, (event) => event.causationId || undefined),
    sparseColumn(events, tagsColumn),
    sparseColumn(events, (event) => event.effectiveAt?.toString()),
  ];
}

/** Folds an append's expectation into what the stream must be like before the group. False when none could do. */
function narrow(plan: StreamPlan, expected: Expectation): boolean {
  if (expected === "any" || (expected === "exists" && plan.count > 0)) return true;
  if (expected === "exists") {
    if (plan.expected === "any") plan.expected = "exists";
    return plan.expected !== 0;
  }
  const before = expected - plan.count;
  const fits = plan.expected === "any" || (plan.expected === "exists" ? before > 0 : plan.expected === before);
  plan.expected = before;
  return fits && before >= 0;
}

/** An array literal without its trailing nulls, so a column that nobody uses costs nothing. */
function sparseColumn(events: readonly NewEvent[], column: (event: NewEvent) => string | undefined): string {
  const values = events.map(column);
  values.length = values.findLastIndex((value) => value !== undefined) + 1;
  return textArray(values);
}

function toResult(group: readonly Append[], plans: Map<string, StreamPlan>, result: number[]): GroupResult {
  let [head, recordedAt] = result as [number, number];
  const versions = result.slice(1);
  const outcomes = group.map((append) => {
    const before = head;
    const streams = append.streams.map(({ stream, events }) => {
      const { index } = plans.get(stream) as StreamPlan;
      const version = (versions[index] as number) + events.length;
      versions[index] = version;
      head += events.length;
      return { stream, version, eventCount: events.length };
    });
    return { position: head > before ? head : 0, streams, duplicate: false, cancelled: 0 };
  });
  return { outcomes, recordedAt };
}
