/** Sorts text as Postgres's "C" collation does: by its bytes in UTF-8. */
export function byteOrder(a: string, b: string): number {
  return Buffer.compare(Buffer.from(a), Buffer.from(b));
}
