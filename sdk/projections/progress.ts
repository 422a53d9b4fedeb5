import type { Sql, TransactionSql } from "postgres";
import type { Store } from "../client/store.js";
import { hasReason } from "../errors/factline-error.js";
import { invalidField } from "../errors/fields.js";

/** The version of the progress tables. */
const FORMAT = 1;

const TABLES = `
  create table if not exists factline_projections (
    namespace text not null,
    name text not null,
    format integer not null,
    generation integer not null,
    rewinding boolean not null,
    replay_to bigint not null,
    primary key (namespace, name));
  create table if not exists factline_progress (
    namespace text not null,
    name text not null,
    key text collate "C" not null,
    position bigint not null,
    primary key (namespace, name, key));`;

export interface Generation {
  number: number;
  /** Events up to this position are replays: an earlier generation had come so far. */
  replayTo: number;
}

/** How long one of the SDK's own transactions may idle, in milliseconds. */
const LONGEST_IDLE = 60_000;

/** Has Postgres end the transaction of an app that is frozen or cut off, whose locks would hold up the others. */
function limitIdling(tx: TransactionSql, millis: number): Promise<unknown> {
  const limit = String(Math.min(Math.ceil(millis), 2 ** 31 - 1));
  return tx`select set_config('idle_in_transaction_session_timeout', ${limit}, true)`.execute();
}

/**
 * A projection's record of progress, in the user's database: the last position of each key, since keys advance
 * independently. The generation rises with each rebuild, and fences off what was delivered before it.
 */
export class Progress {
  constructor(
    readonly sql: Sql,
    readonly store: Store,
    readonly name: string,
    /** The timeout of the projection's transactions, in milliseconds. */
    readonly timeout: number,
  ) {}

  #transact<T>(run: (tx: TransactionSql) => Promise<T>): Promise<T> {
    return this.sql.begin("isolation level read committed", async (tx) => {
      await limitIdling(tx, LONGEST_IDLE);
      return run(tx);
    }) as Promise<T>;
  }

  /** Makes the tables, and runs the user's `setup`, one app at a time. */
  async install(setup: ((sql: TransactionSql) => unknown) | undefined): Promise<void> {
    await this.#transact(async (tx) => {
      await tx`select set_config('client_min_messages', 'warning', true), pg_advisory_xact_lock(hashtext('factline'))`;
      const [found] = await tx`select to_regclass('factline_progress') is not null`.values();
      if (!found?.[0]) await tx.unsafe(TABLES);
      // A read model that is new here must see all events, even if its subscription is old.
      await tx`insert into factline_projections values (${this.store.namespace}, ${this.name}, ${FORMAT}, 1, true, 0)
        on conflict do nothing`;
      await setup?.(tx);
    });
  }

  /**
   * Gives the generation, after deleting the subscription if a rebuild, even a crashed one, has yet to. A reset would
   * keep the consumers' calls open, and an ack from before it could then count for an event's second coming.
   */
  settle(): Promise<Generation> {
    const { store, name } = this;
    const { namespace } = store;
    return this.#transact(async (tx) => {
      const [[format, number, rewinding, replayTo] = []] =
        await tx`select format, generation, rewinding, replay_to::text
        from factline_projections where namespace = ${namespace} and name = ${name} for update`.values();
      if (format > FORMAT) throw invalidField(name, `has progress of the format ${format}; upgrade factline`);
      if (rewinding) {
        await store.subscriptions.delete(name).catch((error) => {
          if (!hasReason(error, "SUBSCRIPTION_NOT_FOUND")) throw error;
        });
        await tx`update factline_projections set rewinding = false where namespace = ${namespace} and name = ${name}`;
      }
      return { number, replayTo: Number(replayTo) };
    });
  }

  /** Forgets all progress in the transaction in which `clear` empties the read model. */
  async rewind(clear: (sql: TransactionSql) => unknown): Promise<void> {
    const { name } = this;
    const { namespace } = this.store;
    await this.#transact(async (tx) => {
      // First, since it waits for the batches in progress and keeps out later ones.
      await tx`update factline_projections set generation = generation + 1, rewinding = true
        where namespace = ${namespace} and name = ${name}`;
      await tx`with forgotten as (
          delete from factline_progress where namespace = ${namespace} and name = ${name} returning position)
        update factline_projections set replay_to = greatest(replay_to, (select max(position) from forgotten))
        where namespace = ${namespace} and name = ${name}`;
      await clear(tx);
    });
  }

  /**
   * Moves each key up to its position in `reached`, and keeps it locked. Gives the positions that the keys had,
   * or `undefined` when a rebuild has begun since `generation`.
   */
  async advance(
    tx: TransactionSql,
    generation: number,
    reached: ReadonlyMap<string, number>,
  ): Promise<Map<string, number> | undefined> {
    const { name } = this;
    const { namespace } = this.store;
    const rows = JSON.stringify([...reached].map(([key, position]) => ({ key, position })));
    const [, current, before] = await Promise.all([
      limitIdling(tx, this.timeout + 1000),
      tx`select from factline_projections
        where namespace = ${namespace} and name = ${name} and generation = ${generation} for share`.values(),
      // In one order, so that two batches cannot deadlock here.
      tx`insert into factline_progress as p
        select ${namespace}, ${name}, r.key, 0 from json_to_recordset(${rows}::text::json) r (key text) order by r.key
        on conflict (namespace, name, key) do update set position = p.position
        returning key, position::text`.values(),
      tx`insert into factline_progress as p
        select ${namespace}, ${name}, r.key, r.position
        from json_to_recordset(${rows}::text::json) r (key text, position bigint)
        on conflict (namespace, name, key) do update set position = greatest(p.position, excluded.position)`,
    ]);
    return current.length === 0 ? undefined : new Map(before.map(([key, position]) => [key, Number(position)]));
  }
}
