import { readdir, readFile } from "node:fs/promises";
import { StartError } from "../../start-error.js";
import type { Database } from "./database.js";
import { explainStartFailure } from "./failures.js";

const FOLDER = new URL("./migrations/", import.meta.url);

/** Applies the numbered migrations that the schema lacks, all in one transaction. Racing servers take turns. */
export async function migrate(database: Database): Promise<void> {
  const files = (await readdir(FOLDER)).filter((file) => file.endsWith(".sql")).sort();
  const known = new Map(files.map((file) => [Number.parseInt(file, 10), file]));
  const { schema } = database;
  const pool = database.openPool({ max: 1, prepare: false });
  try {
    if (await isCurrent(database, [...known.keys()])) return;
    await pool.begin("isolation level read committed", async (sql) => {
      // A server that freezes here must not keep the others from starting.
      await sql`set local idle_in_transaction_session_timeout = '10s'`;
      await sql`select pg_advisory_xact_lock(hashtextextended(${`factline migrations ${schema}`}, 0))`;
      // "if not exists" would ask for the right to create, which the owner of a prepared schema may lack.
      const [found] = await sql`select to_regnamespace(${schema}) is not null as schema,
        to_regclass(${`${schema}.migrations`}) is not null as migrations`;
      if (!found?.schema) await sql.unsafe(`create schema ${schema}`);
      await sql.unsafe(`set local search_path = ${schema}, pg_temp`);
      if (!found?.migrations) {
        await sql`create table migrations (number integer primary key, applied_at timestamptz not null default now())`;
      }
      const applied = new Set((await sql`select number from migrations`).map((row) => row.number as number));
      if ([...applied].some((number) => !known.has(number))) {
        throw new StartError(`The schema ${schema} was written by a newer Factline; upgrade this server to use it.`);
      }
      for (const [number, file] of known) {
        if (applied.has(number)) continue;
        await sql.unsafe(await readFile(new URL(file, FOLDER), "utf8"));
        await sql`insert into migrations (number) values (${number})`;
      }
    });
  } catch (error) {
    throw explainStartFailure(error);
  } finally {
    await pool.end({ timeout: 1 });
  }
}

/** A migration may run for long and so has no deadline. An ordinary start must not hang on a silent link. */
async function isCurrent({ query, schema }: Database, numbers: readonly number[]): Promise<boolean> {
  const [table] = await query<{ found: boolean }>("select to_regclass($1) is not null as found", [
    `${schema}.migrations`,
  ]);
  if (!table?.found) return false;
  const applied = await query<{ number: number }>("select number from SCHEMA.migrations order by number");
  return applied.map(({ number }) => number).join() === numbers.join();
}
