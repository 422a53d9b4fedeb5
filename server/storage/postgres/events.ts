import { eventSize, type RecordedEvent, record } from "../event.js";
import type { Append, EventStorage, StreamInfo } from "../event-storage.js";
import { type Filter, matches } from "../filter.js";
import { PAGE_BYTES, type Page, type Range } from "../page.js";
import { streamDeleted, streamNotFound, wrongExpectedVersion } from "../refusals.js";
import { appendEach } from "./append-each.js";
import { appendPlain } from "./append-plain.js";
import type { Database } from "./database.js";
import { type EventRow, expectationColumn, fromEventRow, toEventJson } from "./event-columns.js";

/** One statement searches at most this many positions, so that a filter that no index serves still meets its deadline. */
const SEARCH_WIDTH = 250_000;

/** More than a group of ordinary appends ever holds. */
const MANY_ROWS = 5000;

const STREAM_COLUMNS = 'stream, version, created_at as "createdAt", updated_at as "updatedAt", deleted';

export function createPostgresEvents(database: Database): EventStorage {
  const readPositions = (namespace: string, positions: readonly number[], mostBytes: number): Promise<EventRow[]> =>
    database.query("select * from SCHEMA.read_positions($1, $2, $3)", [namespace, `{${positions}}`, mostBytes]);

  return {
    async append(namespace, group) {
      const write = countRows(group) > MANY_ROWS ? database.largeWrite : database.write;
      return (await appendPlain(write, namespace, group)) ?? appendEach(write, namespace, group);
    },

    async head(namespace) {
      const [row] = await database.query<{ head: number }>("select SCHEMA.read_head($1) as head", [namespace]);
      return row?.head ?? 0;
    },

    async readStream(namespace, stream, range) {
      const values = [namespace, stream, range.low, range.high, range.backward, range.limit, PAGE_BYTES];
      const rows = await database.query<EventRow>(
        "select * from SCHEMA.read_stream($1, $2, $3, $4, $5, $6, $7)",
        values,
      );
      return toPage(rows, "version", range.limit, farEnd(range));
    },

    async readAll(namespace, filters, range) {
      const { backward, limit } = range;
      if (filters.length === 0 || range.low > range.high) {
        const values = [namespace, range.low, range.high, backward, limit, PAGE_BYTES];
        const rows = await database.query<EventRow>("select * from SCHEMA.read_all($1, $2, $3, $4, $5, $6)", values);
        return toPage(rows, "position", limit, farEnd(range));
      }
      const low = backward ? Math.max(range.low, range.high - SEARCH_WIDTH) : range.low;
      const high = backward ? range.high : Math.min(range.high, range.low + SEARCH_WIDTH);
      // Without a match, the outer join leaves one row that says only how far the search went.
      const rows = await database.query<EventRow & { scanned: number }>(
        `select m.scanned, e.* from SCHEMA.matching_positions($1, $2, $3, $4, $5, $6) m
          left join lateral SCHEMA.read_found($1, m.positions, $5, $7) e on true`,
        [namespace, filters, low, high, backward, limit, PAGE_BYTES],
      );
      const first = rows[0] as (typeof rows)[number];
      return toPage(first.position === null ? [] : rows, "position", limit, first.scanned, filters);
    },

    async readPositions(namespace, positions) {
      const sorted = [...new Set(positions)].sort((a, b) => a - b);
      return (await readPositions(namespace, sorted, Number.MAX_SAFE_INTEGER)).map(fromEventRow);
    },

    async getStream(namespace, stream) {
      const text = `select ${STREAM_COLUMNS} from SCHEMA.get_stream($1, $2)`;
      return (await database.query<StreamInfo>(text, [namespace, stream]))[0];
    },

    listStreams: (namespace, prefix, after, limit) =>
      database.query(`select ${STREAM_COLUMNS} from SCHEMA.list_streams($1, $2, $3, $4)`, [
        namespace,
        prefix,
        after,
        limit,
      ]),

    async deleteStream(namespace, stream, expected, marker) {
      type Row = { actual: number; was_deleted: boolean; marker_position: number | null; recorded_ms: number };
      const values = [namespace, stream, expectationColumn(expected), toEventJson(marker)];
      const row = (await database.slow<Row>("select * from SCHEMA.delete_stream($1, $2, $3, $4)", values))[0] as Row;
      if (row.marker_position !== null)
        return record(marker, stream, row.actual + 1, row.marker_position, row.recorded_ms);
      if (row.was_deleted) throw streamDeleted(stream);
      const absent = row.actual === 0 && (expected === "any" || expected === 0);
      throw absent ? streamNotFound(stream) : wrongExpectedVersion(stream, expected, row.actual);
    },
  };
}

function countRows(group: readonly Append[]): number {
  let rows = 0;
  for (const { streams, schedules, cancelSchedules } of group) {
    rows += schedules.length + cancelSchedules.length;
    for (const { events } of streams) rows += Math.max(1, events.length);
  }
  return rows;
}

function farEnd({ low, high, backward }: Range): number {
  return backward ? low : high;
}

/** `end` is how far the range was scanned, unless a limit cut the page short. */
function toPage(
  rows: EventRow[],
  order: "version" | "position",
  limit: number,
  end: number,
  filters: readonly Filter[] = [],
): Page {
  const events: RecordedEvent[] = [];
  let bytes = 0;
  for (const row of rows) {
    const event = fromEventRow(row);
    if (matches(filters, event)) {
      events.push(event);
      bytes += eventSize(event);
    }
    if (events.length >= limit || bytes >= PAGE_BYTES || row.bytes >= PAGE_BYTES)
      return { events, scanned: row[order] };
  }
  return { events, scanned: end };
}
