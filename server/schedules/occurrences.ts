import type { Cron } from "../storage/schedule-storage.js";
import { DAY, type WallMatcher, wallMatcher } from "./cron-expression.js";
import { type Offsets, timeZone } from "./time-zone.js";

const LAST_TIME = Date.parse("9999-12-31T23:59:59.999Z");

/**
 * A cron's first occurrence after `after`, or nothing once it has ended. The answer depends on no earlier one,
 * so starting inside a repeated hour cannot fire it again.
 */
export function nextOccurrence(cron: Cron, after: number): number | undefined {
  const matcher = wallMatcher(cron.expression);
  const zone = timeZone(cron.timeZone);
  const end = cron.end ?? LAST_TIME;
  let from = Math.max(after, (cron.start ?? after) - 1);
  while (from < end) {
    const next = nextUnder(zone(from), matcher, from);
    // The offsets are known to hold for a day. Further off, go nearer and ask again.
    if (next <= from + DAY) return next <= end ? next : undefined;
    from = Math.max(from + DAY, next - DAY);
  }
  return undefined;
}

/**
 * Wall times that a change skips or repeats are read with the offset from before it. That shifts a skipped time
 * by the gap, and takes a repeated time the first time.
 */
function nextUnder({ before, after, at }: Offsets, matcher: WallMatcher, from: number): number {
  const never = Number.POSITIVE_INFINITY;
  const early = matcher(from + before) ?? never;
  if (before === after) return early - before;
  const border = at + Math.max(before, after);
  const late = matcher(Math.max(from + after, border - 1)) ?? never;
  return Math.min(early < border ? early - before : never, late - after);
}
