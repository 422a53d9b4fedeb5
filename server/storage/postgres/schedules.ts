import { JSON_CONTENT_TYPE } from "../event.js";
import { PAGE_BYTES } from "../page.js";
import type {
  Cron,
  DueSchedule,
  Missed,
  PendingSchedule,
  Place,
  ScheduleQuery,
  ScheduleStorage,
  Stepped,
  Upcoming,
} from "../schedule-storage.js";
import type { Database, Query } from "./database.js";
import { type EventJson, parseMetadata } from "./event-columns.js";

interface ScheduleRow extends Place {
  stream: string;
  event: EventJson;
  tags: string[] | null;
  cron: Cron | null;
  missed: Missed;
  paused: boolean;
}

export function createPostgresSchedules(database: Database): ScheduleStorage {
  const one = async <Row>(query: Query, text: string, values: unknown[] = []): Promise<Row> =>
    (await query<Row>(text, values))[0] as Row;

  return {
    now: async () => (await one<{ now: number }>(database.query, "select SCHEMA.now_ms() as now")).now,

    async namespaces(limit) {
      const rows = await database.query<{ ns: string }>("select ns from SCHEMA.schedule_namespaces($1) ns", [limit]);
      return rows.map(({ ns }) => ns);
    },

    upcoming: (within, limit) =>
      one<Upcoming>(
        database.query,
        `select array_to_json(array(
            select json_build_object('namespace', ns, 'nextAt', due)
            from SCHEMA.upcoming_schedules(SCHEMA.now_ms() + $1) order by due limit $2
          )) as namespaces, SCHEMA.now_ms() as now`,
        [within, limit],
      ),

    async due(namespace, until, limit, after) {
      type Row = { now: number; due: DueSchedule[] | null; later: number | null };
      const values = [namespace, until ?? null, limit, ...placeColumns(after)];
      const row = await one<Row>(database.query, "select * from SCHEMA.due_schedules($1, $2, $3, $4, $5, $6)", values);
      return { now: row.now, schedules: row.due ?? [], later: row.later ?? undefined };
    },

    step: (namespace, steps, early) =>
      one<Stepped>(
        database.write,
        'select taken, fired, head, recorded_ms as "recordedAt" from SCHEMA.step_schedules($1, $2, $3)',
        [namespace, steps, early],
      ),

    list: (namespace, query) => listSchedules(database.query, namespace, query),

    async setPaused(namespace, id, name, paused) {
      const text = "select SCHEMA.pause_schedule($1, $2, $3, $4) as found";
      return (await one<{ found: boolean }>(database.write, text, [namespace, id, name, paused])).found;
    },
  };
}

export async function listSchedules(
  query: Query,
  namespace: string,
  { id, dueBefore, after, limit }: ScheduleQuery,
): ReturnType<ScheduleStorage["list"]> {
  const rows = await query<ScheduleRow>(
    `select p.id, p.name, p.stream, p.event, to_json((p.event ->> 'tags')::text[]) as tags, SCHEMA.cron_of(p) as cron,
      p.missed, p.paused, SCHEMA.to_ms(p.next_at) as "nextAt"
    from SCHEMA.list_schedules($1, $2, $3, $4, $5, $6, $7, $8) p`,
    [namespace, id, dueBefore ?? null, ...placeColumns(after), limit, PAGE_BYTES],
  );
  const more = rows.at(-1)?.id === null;
  return { schedules: (more ? rows.slice(0, -1) : rows).map(fromScheduleRow), more };
}

function placeColumns(place: Place | undefined): unknown[] {
  return place ? [place.nextAt, place.id, place.name] : [null, "", ""];
}

function fromScheduleRow({ event, tags, cron, ...rest }: ScheduleRow): PendingSchedule {
  return {
    ...rest,
    cron: cron ?? undefined,
    event: {
      id: event.id,
      type: event.type,
      data: Buffer.from(event.data, "base64"),
      contentType: event.contentType ?? JSON_CONTENT_TYPE,
      metadata: parseMetadata(event.metadata),
      correlationId: event.correlationId ?? "",
      causationId: event.causationId ?? "",
      tags: tags ?? [],
      effectiveAt: undefined,
    },
  };
}
