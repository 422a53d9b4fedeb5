import { CronExpressionParser, type CronFieldCollection } from "cron-parser";
import { LRUCache } from "lru-cache";
import { invalidField, quote } from "../../sdk/errors/fields.js";

/** Gives the first match after a time, or nothing if none ever comes. Both are wall-clock times, written as if UTC. */
export type WallMatcher = (after: number) => number | undefined;

export const DAY = 86_400_000;

/** The rarest date that does come, a fifth Monday in February, can be 40 years away. */
const LONGEST_WAIT = 41 * 366 * DAY;

const NAMED = new Map([
  ["@yearly", "0 0 1 1 *"],
  ["@annually", "0 0 1 1 *"],
  ["@monthly", "0 0 1 * *"],
  ["@weekly", "0 0 * * 0"],
  ["@daily", "0 0 * * *"],
  ["@midnight", "0 0 * * *"],
  ["@hourly", "0 * * * *"],
]);

const matchers = new LRUCache<string, WallMatcher>({ max: 2000, memoMethod: compile });

/** Throws `INVALID_FIELD` for an expression that is malformed or never matches. */
export function wallMatcher(expression: string): WallMatcher {
  return matchers.memo(expression);
}

// cron-parser reads the fields. Its own search is not used: one request may need 50,000 answers without yielding.
function compile(expression: string): WallMatcher {
  const fields = parse(expression);
  const matcher: WallMatcher = (after) => {
    const from = Math.floor(after / 1000) * 1000 + 1000;
    const date = new Date(Math.floor(from / DAY) * DAY);
    while (date.getTime() < from + LONGEST_WAIT) {
      if (!(fields.month.values as number[]).includes(date.getUTCMonth() + 1)) {
        date.setUTCMonth(date.getUTCMonth() + 1, 1);
        continue;
      }
      const second = matchesDay(fields, date) ? firstSecond(fields, (from - date.getTime()) / 1000) : undefined;
      if (second !== undefined) return date.getTime() + second * 1000;
      date.setTime(date.getTime() + DAY);
    }
    return undefined;
  };
  if (matcher(0) === undefined) throw invalidField("expression", `${quote(expression)} names a date that never comes`);
  return matcher;
}

function parse(expression: string): CronFieldCollection {
  // In lower case the parser refuses H, which it would give another value at each parse. It wants L in upper case.
  const lower = expression.trim().toLowerCase();
  const text = NAMED.get(lower) ?? lower.replace(/(?<!ju)l/g, "L").replace(/(?<!sun)-sun/g, "-7");
  const count = text.split(/\s+/).length;
  if (count !== 5 && count !== 6) {
    const forms = `five fields, six with seconds first, or one of ${[...NAMED.keys()].join(" ")}`;
    throw invalidField("expression", `must be ${forms}, not ${quote(expression)}`);
  }
  try {
    return CronExpressionParser.parse(text, { tz: "UTC", currentDate: 0, hashSeed: "unused" }).fields;
  } catch (error) {
    throw invalidField("expression", `${quote(expression)} is not valid cron: ${quote((error as Error).message)}`);
  }
}

/** As in every cron, when both day fields are restricted either may match. */
function matchesDay({ dayOfMonth, dayOfWeek }: CronFieldCollection, date: Date): boolean {
  const day = date.getUTCDate();
  const endsWithin = (days: number): boolean => new Date(date.getTime() + days * DAY).getUTCDate() < day;
  const byDate = dayOfMonth.values.some((value) => (value === "L" ? endsWithin(1) : value === day));
  if (dayOfWeek.isWildcard) return byDate;
  const byWeekday = dayOfWeek.values.some((value) => {
    if (Number.parseInt(String(value), 10) % 7 !== date.getUTCDay()) return false;
    if (typeof value === "string") return endsWithin(7);
    return dayOfWeek.nthDay <= 0 || dayOfWeek.nthDay === Math.ceil(day / 7);
  });
  return byWeekday || (byDate && !dayOfMonth.isWildcard);
}

/** The first matching second of a day that is not before `from`. */
function firstSecond(fields: CronFieldCollection, from: number): number | undefined {
  for (const hour of fields.hour.values) {
    if ((hour + 1) * 3600 <= from) continue;
    for (const minute of fields.minute.values) {
      const start = hour * 3600 + minute * 60;
      const second = start + 60 > from ? fields.second.values.find((value) => start + value >= from) : undefined;
      if (second !== undefined) return start + second;
    }
  }
  return undefined;
}
