import { LRUCache } from "lru-cache";
import postgres from "postgres";
import { backoff } from "../../../sdk/time/backoff.js";
import { StartError } from "../../start-error.js";
import { asStorageError, explainStartFailure, unreplicated } from "./failures.js";
import { Pools, type Purpose } from "./pools.js";

export type Sql = postgres.Sql;

/** Runs one statement and gives its rows. The word `SCHEMA` in `text` stands for the store's schema. */
export type Query = <Row = Record<string, unknown>>(text: string, values?: readonly unknown[]) => Promise<Row[]>;

/** `bigint` columns arrive as numbers. Failures of the connection or the database become `STORAGE_UNAVAILABLE`. */
export interface Database {
  /** The quoted name of the store's schema. */
  schema: string;
  /** For statements that never wait for a namespace's lock. */
  query: Query;
  /** For statements that take a namespace's lock. They have their own connections, so a wait stalls no read. */
  write: Query;
  /** Like `write`, for one so large that a busy machine would never finish it in time. It has a minute. */
  largeWrite: Query;
  /** For rare statements that may run for long. It has no deadline. */
  slow: Query;
  /** Opens a pool of the caller's own, with the same settings. The caller ends it. */
  openPool(options: postgres.Options<Record<string, never>>): Sql;
  /** True behind a connection pooler, where no session state outlives a transaction. */
  pooled: boolean;
  close(): Promise<void>;
}

const POOL_SIZES = { query: 8, write: 4 };

/** In seconds. Postgres ends a statement itself just before its connection would be abandoned. */
const STATEMENT_TIMEOUT = 5;

/**
 * Ends this store's backends that hold a lock in mid-statement and wait for a server that has fallen silent. No timeout
 * of Postgres 15 covers that state. They have committed nothing.
 */
const END_STRANDED = `
  select pg_terminate_backend(a.pid) from pg_stat_activity a
  where a.datname = current_database() and a.usename = session_user and strpos(a.query, $1) > 0
    and a.state = 'active' and a.wait_event in ('ClientRead', 'ClientWrite') and a.query_start < now() - interval '2s'
    and exists (select from pg_locks l where l.pid = a.pid and l.locktype = 'advisory' and l.granted)`;

const BIGINT_AS_NUMBER = { to: 20, from: [20], serialize: String, parse: Number, decode: decodeInteger };

/** Lets a statement take UTF-8 bytes for a text parameter, with no string made of them. */
const TEXT_OR_BYTES = { to: 25, serialize: (value: unknown) => (value instanceof Uint8Array ? value : String(value)) };

export async function openDatabase(url: string, schemaName: string): Promise<Database> {
  if (!/^[a-z_][a-z0-9_]{0,62}$/.test(schemaName)) {
    throw new StartError("The schema name must be up to 63 lower-case letters, digits and underscores.");
  }
  const schema = `"${schemaName}"`;
  const { pooled, connection } = await probe(url);
  const openPool: Database["openPool"] = (options) => connect(url, { prepare: !pooled, connection, ...options });
  // Postgres reports success, with a warning, for a commit whose wait for the standby was cancelled.
  let cancelledWaits = 0;
  const onnotice = (notice: postgres.Notice): void => {
    if (notice.routine === "SyncRepWaitForLSN") cancelledWaits++;
  };
  // One statement a connection: one that waits must not hold up others pipelined behind it.
  const common = { max_pipeline: 1, scheduler: false, onnotice };
  // A pooler passes on no settings, so there the driver has to cancel.
  const deadline = pooled
    ? { query_timeout: STATEMENT_TIMEOUT, cancel_timeout: 1 }
    : { connection: { ...connection, statement_timeout: STATEMENT_TIMEOUT * 1000 } };
  const pools = new Pools(
    (purpose) => openPool({ max: POOL_SIZES[purpose], ...common, ...deadline }),
    () => void queryOn("query")(END_STRANDED, [`${schema}.`]).catch(() => {}),
  );
  const rare = {
    slow: openPool({ max: 2, idle_timeout: 10, ...common }),
    large: openPool({ max: 1, idle_timeout: 10, query_timeout: 60, cancel_timeout: 1, ...common }),
  };

  // The driver finds a prepared statement by its text, and a string that it has seen before is hashed already.
  const statements = new LRUCache<string, string>({
    max: 200,
    memoMethod: (text) => text.replaceAll("SCHEMA", schema),
  });

  const queryOn =
    (purpose: Purpose | keyof typeof rare): Query =>
    async <Row>(text: string, values: readonly unknown[] = []) => {
      const statement = statements.memo(text);
      const run = (sql: Sql): Promise<unknown> =>
        sql.unsafe(statement, values as never[], { prepare: !pooled, simple: false });
      const before = cancelledWaits;
      let rows: unknown;
      try {
        rows = await (purpose === "slow" || purpose === "large" ? run(rare[purpose]) : pools.run(purpose, run));
      } catch (error) {
        throw asStorageError(error);
      }
      // The warning does not say whose commit it was.
      if (cancelledWaits !== before) throw unreplicated();
      return rows as Row[];
    };
  return {
    schema,
    pooled,
    openPool,
    query: queryOn("query"),
    write: queryOn("write"),
    largeWrite: queryOn("large"),
    slow: queryOn("slow"),
    close: async () =>
      void (await Promise.all([pools.close(), ...Object.values(rare).map((sql) => sql.end({ timeout: 2 }))])),
  };
}

function connect(url: string, options: postgres.Options<Record<string, never>>): Sql {
  return postgres(url, {
    onnotice: () => {},
    // With several hosts, a silent one must leave time to try the next before the statement counts as stalled.
    connect_timeout: /^[^?]*,[^@]*$|[?&]host=[^&]*,/.test(url) ? 2 : 5,
    // A standby would serve stale reads, and refuse writes for as long as the connection lived.
    target_session_attrs: /[?&]target_session_attrs=read-write/.test(url) ? "read-write" : "primary",
    keep_alive: 10,
    fetch_types: false,
    backoff: (attempt: number) => backoff(attempt + 1) / 1000,
    ...options,
    types: { bigint: BIGINT_AS_NUMBER, text: TEXT_OR_BYTES as unknown as postgres.PostgresType },
  }) as unknown as Sql;
}

/** Connects once, to fail early with a clear sentence and to learn what the pools must allow for. */
async function probe(url: string): Promise<{ pooled: boolean; connection: Record<string, string> }> {
  if (!/^postgres(ql)?:\/\//.test(url)) {
    throw new StartError("The database URL must look like postgres://user:password@host:5432/database.");
  }
  let sql: Sql | undefined;
  try {
    sql = connect(url, { max: 1, prepare: false, query_timeout: STATEMENT_TIMEOUT, cancel_timeout: 1 });
    const rows = await sql`
      select pg_backend_pid() as pid, current_setting('default_transaction_isolation') as isolation,
        current_setting('server_version_num')::int as version, current_setting('server_encoding') as encoding`;
    const found = rows[0] as { pid: number; isolation: string; version: number; encoding: string };
    if (found.version < 150000) throw new StartError("Factline needs Postgres 15 or later; upgrade the database.");
    if (found.encoding !== "UTF8" && found.encoding !== "SQL_ASCII") {
      throw new StartError(`The database's encoding is ${found.encoding}; create one with the encoding UTF8.`);
    }
    // A pooler makes up the process id that it announces.
    const pooled = rows.state.pid !== found.pid;
    const connection: Record<string, string> = /[?&]application_name=/.test(url)
      ? {}
      : { application_name: "factline" };
    if (!pooled) {
      connection.default_transaction_isolation = "read committed";
      connection.client_min_messages = "warning";
    } else if (found.isolation !== "read committed") {
      throw new StartError(
        "Behind a pooler, run: ALTER ROLE <user> SET default_transaction_isolation = 'read committed'.",
      );
    }
    return { pooled, connection };
  } catch (error) {
    throw explainStartFailure(error);
  } finally {
    await sql?.end({ timeout: 1 });
  }
}

function decodeInteger(text: Uint8Array, start: number, end: number): number {
  const negative = text[start] === 0x2d;
  let value = 0;
  for (let index = negative ? start + 1 : start; index < end; index++)
    value = value * 10 + ((text[index] as number) - 0x30);
  return negative ? -value : value;
}
