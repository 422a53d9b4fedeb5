import postgres from "postgres";

export function openSql(url: string, options: postgres.Options<Record<string, never>> = {}): postgres.Sql {
  return postgres(url, { onnotice: () => {}, max: 1, ...options });
}

export async function countRows(url: string, table: string): Promise<number> {
  const sql = openSql(url);
  const [row] = await sql`select count(*)::int as count from ${sql(table)}`;
  await sql.end();
  return row?.count;
}
