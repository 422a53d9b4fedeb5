import type { Sql, TransactionSql } from "postgres";
import type { Store } from "../client/store.js";
import { hasReason } from "../errors/factline-error.js";
import { invalidField } from "../errors/fields.js";
import { FORMAT } from "../scheduling/stored-command.js";

const TABLES = `
  create table if not exists factline_projections (
    namespace text not null,
    name text not null,
    format integer not null,
    generation integer not null,
    rewinding boolean not null,
    primary key (namespace, name));
  create table if not exists factline_progress (
    namespace text not null,
    name text not null,
    key text collate "C" not null,
    position bigint not null,
    primary key (namespace, name, key));`;

const READ_COMMITTED = "isolation level read committed";

/**
 * A projection's record of progress, in the user's database: the last position of each key, since keys advance
 * independently. The generation rises with each rebuild, and fences off what was delivered before it.
 */
export class Progress {
  constructor(
    readonly sql: Sql,
    readonly store: Store,
    readonly name: string,
  ) {}

  /** Makes the tables, and runs the user's `setup`, one app at a time. */
  async install(setup: ((sql: TransactionSql) => unknown) | undefined): Promise<void> {
    await this.sql.begin(READ_COMMITTED, async (tx) => {
      await tx`select set_config('client_min_messages', 'warning', true), pg_advisory_xact_lock(hashtext('factline'))`;
      const [found] = await tx`select to_regclass('factline_progress') is not null`.values();
      if (!found?.[0]) await tx.unsafe(TABLES);
      // A read model that is new here must see all events, even if its subscription is old.
      await tx`insert into factline_projections values (${this.store.namespace}, ${this.name}, ${FORMAT}, 1, true)
        on conflict do nothing`;
      await setup?.(tx);
    });
  }

  /** Gives the generation, after resetting the subscription if a rebuild, even a crashed one, has yet to. */
  settle(): Promise<number> {
    const { store, name } = this;
    return this.sql.begin(READ_COMMITTED, async (tx) => {
      const [[format, generation, rewinding] = []] = await tx`select format, generation, rewinding
        from factline_projections where namespace = ${store.namespace} and name = ${name} for update`.values();
      if (format !== FORMAT) throw invalidField(name, `has progress of the format ${format}; upgrade factline`);
      if (!rewinding) return generation as number;
      await store.subscriptions.reset(name).catch((error) => {
        if (!hasReason(error, "SUBSCRIPTION_NOT_FOUND")) throw error;
      });
      await tx`update factline_projections set rewinding = false where namespace = ${store.namespace} and name = ${name}`;
      return generation as number;
    });
  }

  /** Forgets all progress in the transaction in which `clear` empties the read model. */
  async rewind(clear: (sql: TransactionSql) => unknown): Promise<void> {
    const { store, name } = this;
    await this.sql.begin(READ_COMMITTED, async (tx) => {
      await tx`update factline_projections set generation = generation + 1, rewinding = true
        where namespace = ${store.namespace} and name = ${name}`;
      await tx`delete from factline_progress where namespace = ${store.namespace} and name = ${name}`;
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
    const [current, before] = await Promise.all([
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
