import type { Sql, TransactionSql } from "postgres";
import { invalidField } from "../errors/fields.js";
import { DispatchError } from "../messages/dispatch-error.js";
import { systemClock } from "../time/clock.js";
import { type Span, toMillis } from "../time/span.js";

export interface TransactionOptions {
  /** Your own `postgres` client. */
  sql: Sql;
  /** Default: `"read committed"`. */
  isolation?: "read committed" | "repeatable read" | "serializable";
  /** How long your code may take in one transaction before it is rolled back. Default: 30 s. */
  timeout?: Span;
}

export const DEFAULT_TIMEOUT: Span = "30s";

const LEVELS = ["read committed", "repeatable read", "serializable"];

/** Settles like `work`, or fails once the transaction's time is up. */
export type Timed = <T>(work: () => Promise<T>) => Promise<T>;

/** Checks the options, and gives a way to run transactions with them. */
export function transactions({
  sql,
  isolation = "read committed",
  timeout = DEFAULT_TIMEOUT,
}: TransactionOptions): (run: (sql: TransactionSql, timed: Timed) => Promise<void>) => Promise<void> {
  if (typeof sql?.begin !== "function") throw invalidField("sql", "must be a client of the package postgres");
  if (!LEVELS.includes(isolation)) throw invalidField("isolation", `must be one of ${LEVELS.join(", ")}`);
  const limit = toMillis(timeout, "timeout");
  const timed: Timed = (work) =>
    new Promise((resolve, reject) => {
      const late = (): void => reject(new DispatchError("timeout", `The transaction took over ${limit} ms.`));
      work().then(resolve, reject).finally(systemClock.after(limit, late));
    });
  return (run) =>
    sql.begin(`isolation level ${isolation}`, async (tx) => {
      // The rollback would otherwise wait behind the very statement that is late.
      if (limit < 2 ** 31 - 1) await tx.unsafe(`set local statement_timeout = ${Math.ceil(limit) || 1}`);
      await run(tx, timed);
    });
}

/** A lost connection, a database that is restarting, full or read-only, or a race that a repeat wins. */
const PASSING = /^(08...|53...|57P0.|40001|40P01|25006|25P03|CONNECT(ION)?_\w+|QUEUE_TIMEOUT)$/;
const NETWORK = /^E(CONNREFUSED|CONNRESET|PIPE|TIMEDOUT|NOTFOUND|AI_AGAIN|HOSTUNREACH|NETUNREACH)$/;

export function isDatabaseTrouble(error: unknown): boolean {
  const code = String((error as { code?: unknown } | undefined)?.code);
  return PASSING.test(code) || NETWORK.test(code);
}
