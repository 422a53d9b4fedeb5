import type postgres from "postgres";

/** A statement that has had no answer for this long, in milliseconds, casts doubt on every connection. */
const STALL = 3000;
/** How long the statements on doubted connections have left, in seconds. */
const GRACE = 3;
/** The least time between two renewals, in milliseconds. */
const LEAST_AGE = 1000;

export type Purpose = "query" | "write";

type Generation = Record<Purpose, postgres.Sql>;

/**
 * The pools for short statements. A silent link says nothing about itself, and TCP takes minutes to give up, so all
 * connections are replaced as soon as one statement stalls. Otherwise each would cost a deadline of its own.
 *
 * A late statement is abandoned with its connection, never cancelled: a cancel would end a commit's wait for the
 * synchronous standby, and show readers what a failover could still take back.
 */
export class Pools {
  readonly #open: (purpose: Purpose) => postgres.Sql;
  readonly #onRenewal: () => void;
  readonly #ending = new Set<Promise<unknown>>();
  #current: Generation;
  #renewedAt = Number.NEGATIVE_INFINITY;
  #closed = false;

  constructor(open: (purpose: Purpose) => postgres.Sql, onRenewal: () => void) {
    this.#open = open;
    this.#onRenewal = onRenewal;
    this.#current = { query: open("query"), write: open("write") };
  }

  async run<T>(purpose: Purpose, statement: (sql: postgres.Sql) => Promise<T>): Promise<T> {
    const generation = this.#current;
    const stall = setTimeout(() => this.#renew(generation), STALL);
    try {
      return await statement(generation[purpose]);
    } catch (error) {
      // A session that began read-only stays so after the database has become writable.
      const readOnly = (error as { code?: string }).code === "25006";
      if (readOnly && performance.now() - this.#renewedAt > LEAST_AGE) this.#renew(generation);
      throw error;
    } finally {
      clearTimeout(stall);
    }
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([...this.#ending, end(this.#current, 2)]);
  }

  #renew(doubted: Generation): void {
    if (doubted !== this.#current || this.#closed) return;
    this.#current = { query: this.#open("query"), write: this.#open("write") };
    this.#renewedAt = performance.now();
    const ending = end(doubted, GRACE).finally(() => this.#ending.delete(ending));
    this.#ending.add(ending);
    this.#onRenewal();
  }
}

function end({ query, write }: Generation, timeout: number): Promise<unknown> {
  return Promise.all([query.end({ timeout }), write.end({ timeout })]);
}
