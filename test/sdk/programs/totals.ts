import { event, projection } from "factline";
import { z } from "zod";

const Added = event("Added", { id: z.string(), by: z.number() });

/** A read model that would show an event that counted twice or never. `after` runs in the same transaction. */
export const totals = (sql, options = {}, after = (_added, _context): unknown => undefined) =>
  projection("totals", {
    sql,
    setup: ({ sql }) =>
      sql`create table if not exists totals (namespace text, id text, total int, primary key (namespace, id))`,
    beforeReset: ({ sql, namespace }) => sql`delete from totals where namespace = ${namespace}`,
    ...options,
  }).on(Added, async (added, context) => {
    await context.sql`insert into totals values (${context.namespace}, ${added.id}, ${added.by})
      on conflict (namespace, id) do update set total = totals.total + excluded.total`;
    return after(added, context);
  });
