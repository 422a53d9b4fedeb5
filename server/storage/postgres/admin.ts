import type { AdminStorage, StoredToken } from "../admin-storage.js";
import type { Database } from "./database.js";

/** Hops along the primary key from one namespace to the next, where DISTINCT would read every event. */
const NAMESPACES = `
  with recursive found (namespace) as (
    (select namespace from SCHEMA.events where namespace > $1 order by namespace limit 1)
    union all
    select (select e.namespace from SCHEMA.events e where e.namespace > found.namespace order by e.namespace limit 1)
    from found where found.namespace is not null
  )
  select namespace from found where namespace is not null limit $2`;

/** One statement, so that the stamp and the tokens are of one moment. Tokens never change, so their ids tell all. */
const TOKENS = `
  with present as (
    select encode(sha256(coalesce(string_agg(uuid_send(id), '' order by id), '')), 'hex') as stamp from SCHEMA.tokens
  )
  select stamp, id::text, hash, name, role, namespaces, SCHEMA.to_ms(created_at) as "createdAt"
  from present left join SCHEMA.tokens on true where stamp <> $1`;

type TokenRow = Omit<StoredToken, "namespaces"> & { stamp: string; namespaces: string };

export function createPostgresAdmin({ query }: Database): AdminStorage {
  return {
    ping: async () => void (await query("select 1")),

    async namespaces(after, limit) {
      return (await query<{ namespace: string }>(NAMESPACES, [after, limit])).map((row) => row.namespace);
    },

    async addToken(token, most) {
      const values = [token.id, token.hash, token.name, token.role, JSON.stringify(token.namespaces), most];
      const [row] = await query<{ at: number | null }>("select SCHEMA.add_token($1, $2, $3, $4, $5, $6) as at", values);
      return row?.at ? { ...token, createdAt: row.at } : undefined;
    },

    async removeToken(id) {
      return (await query("delete from SCHEMA.tokens where id = $1 returning 1", [id])).length > 0;
    },

    async tokens(known) {
      const rows = await query<TokenRow>(TOKENS, [known ?? ""]);
      if (!rows[0]) return undefined;
      const tokens = rows
        .filter((row) => row.id !== null)
        .map(({ stamp: _, namespaces, ...token }) => ({ ...token, namespaces: JSON.parse(namespaces) as string[] }));
      return { stamp: rows[0].stamp, tokens };
    },
  };
}
