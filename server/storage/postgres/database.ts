import postgres from "postgres";
import { backoff } from "../../../sdk/time/backoff.js";
import { StartError } from "../../start-error.js";
import { asStorageError, explainStartFailure } from "./failures.js";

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
  /** For rare statements that may run for long. It has no deadline. */
  slow: Query;
  /** Opens a pool of the caller's own, with the same settings. The caller ends it. */
  openPool(options: postgres.Options<Record<string, never>>): Sql;
  /** True behind a connection pooler, where no session state outlives a transaction. */
  pooled: boolean;
  close(): Promise<void>;
}

/** In seconds. A link that goes silent is noticed after these two, where TCP would take many minutes. */
const DEADLINES = { query_timeout: 8, cancel_timeout: 1 };

const BIGINT_AS_NUMBER = { to: 20, from: [20], serialize: String, parse: Number, decode: decodeInteger };

export async function openDatabase(url: string, schemaName: string): Promise<Database> {
  if (!/^[a-z_][a-z0-9_]{0,62}$/.test(schemaName)) {
    throw new StartError("The schema name must be up to 63 lower-case letters, digits and underscores.");
  }
  const schema = `"${schemaName}"`;
  const { pooled, connection } = await probe(url);
  const openPool: Database["openPool"] = (options) => connect(url, { prepare: !pooled, connection, ...options });
  // One statement a connection: one that waits must not hold up others pipelined behind it.
  const pools = {
    query: openPool({ max: 8, max_pipeline: 1, ...DEADLINES }),
    write: openPool({ max: 4, max_pipeline: 1, ...DEADLINES }),
    slow: openPool({ max: 2, max_pipeline: 1, idle_timeout: 10 }),
  };
  const queryOn =
    (sql: Sql): Query =>
    async <Row>(text: string, values: readonly unknown[] = []) => {
      try {
        const statement = text.replaceAll("SCHEMA", schema);
        return (await sql.unsafe(statement, values as never[], {
          prepare: !pooled,
          simple: false,
        })) as unknown as Row[];
      } catch (error) {
        throw asStorageError(error);
      }
    };
  return {
    schema,
    pooled,
    openPool,
    query: queryOn(pools.query),
    write: queryOn(pools.write),
    slow: queryOn(pools.slow),
    close: async () => void (await Promise.all(Object.values(pools).map((sql) => sql.end({ timeout: 2 })))),
  };
}

function connect(url: string, options: postgres.Options<Record<string, never>>): Sql {
  return postgres(url, {
    onnotice: () => {},
    connect_timeout: 5,
    keep_alive: 10,
    fetch_types: false,
    backoff: (attempt: number) => backoff(attempt + 1) / 1000,
    ...options,
    types: { bigint: BIGINT_AS_NUMBER },
  }) as unknown as Sql;
}

/** Connects once, to fail early with a clear sentence and to learn what the pools must allow for. */
async function probe(url: string): Promise<{ pooled: boolean; connection: Record<string, string> }> {
  if (!/^postgres(ql)?:\/\//.test(url)) {
    throw new StartError("The database URL must look like postgres://user:password@host:5432/database.");
  }
  let sql: Sql | undefined;
  try {
    sql = connect(url, { max: 1, prepare: false });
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
    if (!pooled) connection.default_transaction_isolation = "read committed";
    else if (found.isolation !== "read committed") {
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
