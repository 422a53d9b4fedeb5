import { fromTypedJson, toTypedJson } from "../client/typed-json.js";
import { type AnyEvent, StreamDeleted } from "../messages/event.js";
import type { Data } from "../messages/fields.js";
import { type Projection, projection } from "../projections/projection.js";
import type { ResourceProjectionOptions } from "./resource-types.js";

export interface TableSource {
  name: string;
  prefix: string;
  events: Record<string, AnyEvent>;
  applies: Record<string, (state: unknown, event: Data) => unknown>;
}

/** Keeps each instance's state in a row, by the same `apply` functions as the aggregate. */
export function resourceTable(source: TableSource, options: ResourceProjectionOptions<string>): Projection {
  const { prefix } = source;
  const { name = source.name, table = source.name, except = [], ...rest } = options;
  let result = projection(name, {
    ...rest,
    async setup(context) {
      const { sql } = context;
      await sql`create table if not exists ${sql(table)} (
        namespace text not null, id text not null, version bigint not null, data jsonb not null, types json,
        primary key (namespace, id))`;
      await options.setup?.(context);
    },
    async beforeReset(context) {
      const { sql, namespace } = context;
      await sql`delete from ${sql(table)} where namespace = ${namespace}`;
      await options.beforeReset?.(context);
    },
  });
  const changes = Object.entries(source.events)
    .filter(([key]) => !except.includes(key))
    .map(([key, event]) => [event, source.applies[key]] as const);
  for (const [event, apply] of [...changes, [StreamDeleted, () => null] as const]) {
    result = result.on(event, async (data, { sql, namespace, stream, version }) => {
      if (!stream.startsWith(prefix)) return;
      const id = stream.slice(prefix.length);
      const [row] = await sql`select data::text, types::text from ${sql(table)}
        where namespace = ${namespace} and id = ${id}`.values();
      const before = row ? fromTypedJson(JSON.parse(row[0]), JSON.parse(row[1] ?? "null")) : null;
      const answer = apply?.(before, data);
      const after = answer === undefined ? before : answer;
      if (after === null) {
        if (row) await sql`delete from ${sql(table)} where namespace = ${namespace} and id = ${id}`;
        return;
      }
      const { json, note } = toTypedJson(after, "state");
      await sql`insert into ${sql(table)} (namespace, id, version, data, types)
        values (${namespace}, ${id}, ${version}, ${json}::text::jsonb, ${note ? JSON.stringify(note) : null}::text::json)
        on conflict (namespace, id) do update set version = excluded.version, data = excluded.data, types = excluded.types`;
    });
  }
  return result;
}
