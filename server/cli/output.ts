import { once } from "node:events";
import Table from "cli-table3";

/** Users' text with every character that could steer a terminal written out as an escape. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** Writes a line, and waits while the reader is behind. */
export async function printLine(line: string): Promise<void> {
  if (!process.stdout.write(`${line}\n`)) await once(process.stdout, "drain");
}

/** A sentence on a terminal, one line of JSON in a pipe. */
export function printResult(value: object, sentence: string): Promise<void> {
  return printLine(printable(process.stdout.isTTY ? sentence : JSON.stringify(value)));
}

/** A table holds its rows in memory, so a long listing becomes several tables. */
const TABLE_ROWS = 1000;

/** A table on a terminal, JSON Lines in a pipe. `columns` maps each heading to its cell. */
export async function printRows<Row extends object>(
  rows: AsyncIterable<Row> | Iterable<Row>,
  columns: Record<string, (row: Row) => string | number>,
  whenEmpty: string,
): Promise<void> {
  if (!process.stdout.isTTY) {
    for await (const row of rows) await printLine(printable(JSON.stringify(row)));
    return;
  }
  const newTable = (): Table.Table =>
    new Table({ head: Object.keys(columns), style: { head: ["bold"], compact: true } });
  let table = newTable();
  let count = 0;
  for await (const row of rows) {
    table.push(Object.values(columns).map((cell) => printable(String(cell(row)))));
    if (++count % TABLE_ROWS > 0) continue;
    await printLine(table.toString());
    table = newTable();
  }
  if (table.length > 0) await printLine(table.toString());
  if (count === 0) await printLine(whenEmpty);
}
