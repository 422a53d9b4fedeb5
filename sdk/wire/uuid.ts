import { randomUUID } from "node:crypto";

let prefixTime = 0;
let prefix = "";

/** A version 7 UUID. Ids that rise with time keep index inserts on a few hot pages. */
export function uuid7(): string {
  const now = Date.now();
  if (now !== prefixTime) {
    const hex = now.toString(16).padStart(12, "0");
    prefix = `${hex.slice(0, 8)}-${hex.slice(8)}-7`;
    prefixTime = now;
  }
  // A version 4 UUID has the same variant and random bits from here on, and Node makes those from a cached pool.
  return prefix + randomUUID().slice(15);
}
