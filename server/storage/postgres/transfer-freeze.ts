import { LIMITS } from "../../../sdk/wire/limits.js";
import type { Place } from "../schedule-storage.js";
import type { Snapshot } from "../snapshot-storage.js";
import type { Frozen, Item, UsedKey } from "../transfer-storage.js";
import type { Database, Query } from "./database.js";
import { parseMetadata } from "./event-columns.js";
import { createPostgresEvents } from "./events.js";
import { asStorageError } from "./failures.js";
import { listSchedules } from "./schedules.js";

/** Rows a fetch. A snapshot may be 3 MiB, and a key's result is rarely more than a few hundred bytes. */
const FETCH = { snapshots: 16, keys: 100 };

/** Reads in one repeatable-read transaction, on a connection of its own. That takes no lock that a writer wants. */
export async function freeze(database: Database, namespace: string): Promise<Frozen> {
  const pool = database.openPool({ max: 1, prepare: false, query_timeout: 60, max_lifetime: null });
  // Closing the connection ends the transaction.
  const release = (): Promise<void> => pool.end({ timeout: 0 });
  try {
    const connection = await pool.reserve();
    const query: Query = (text, values = []) =>
      connection.unsafe(text.replaceAll("SCHEMA", database.schema), values as never[]).then(
        (rows) => rows as never,
        (error) => Promise.reject(asStorageError(error)),
      );
    await query("begin isolation level repeatable read read only");
    // A reader that has stalled must not hold back vacuum for ever.
    await query("set local idle_in_transaction_session_timeout = '10min'");
    const frozen = { ...database, query };
    const head = await createPostgresEvents(frozen).head(namespace);
    return { head, pages: pages(frozen, namespace, head), release };
  } catch (error) {
    await release();
    throw asStorageError(error);
  }
}

async function* pages(database: Database, namespace: string, high: number): AsyncGenerator<Item[]> {
  const { query } = database;
  const log = createPostgresEvents(database);
  for (let low = 1; low <= high; ) {
    const { events, scanned } = await log.readAll(namespace, [], { low, high, backward: false, limit: LIMITS.page });
    yield events.map((value) => ({ record: "event", value }));
    low = scanned + 1;
  }

  const snapshots = `select stream, kind, version, schema_version as "schemaVersion", data, metadata,
    SCHEMA.to_ms(recorded_at) as "recordedAt" from SCHEMA.snapshots where namespace = $1 order by stream, kind`;
  type SnapshotRow = Omit<Snapshot, "metadata"> & { metadata: string | null };
  for await (const rows of fetchAll<SnapshotRow>(query, snapshots, namespace, FETCH.snapshots)) {
    yield rows.map((row) => ({ record: "snapshot", value: { ...row, metadata: parseMetadata(row.metadata) } }));
  }

  const keys = "select key, position, streams from SCHEMA.idempotency_keys where namespace = $1 order by key";
  for await (const rows of fetchAll<UsedKey>(query, keys, namespace, FETCH.keys)) {
    yield rows.map((value) => ({ record: "idempotencyKey", value }));
  }

  let after: Place | undefined;
  do {
    const page = await listSchedules(query, namespace, { id: "", dueBefore: undefined, after, limit: LIMITS.page });
    yield page.schedules.map((value) => ({ record: "schedule", value }));
    after = page.more ? page.schedules.at(-1) : undefined;
  } while (after);
}

/** A cursor in SQL, since the driver's own have no deadline. */
async function* fetchAll<Row>(query: Query, select: string, namespace: string, size: number): AsyncGenerator<Row[]> {
  await query(`declare exported no scroll cursor for ${select}`, [namespace]);
  let rows: Row[];
  do {
    rows = await query<Row>(`fetch ${size} from exported`);
    yield rows;
  } while (rows.length === size);
  await query("close exported");
}
