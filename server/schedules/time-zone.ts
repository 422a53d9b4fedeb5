import { LRUCache } from "lru-cache";
import { invalidField, quote } from "../../sdk/errors/fields.js";
import { DAY } from "./cron-expression.js";

/** A zone's offsets from UTC around one day, in milliseconds. They differ when its clocks change, which is `at`. */
export interface Offsets {
  before: number;
  after: number;
  at: number;
}

/** Gives the offsets from the start of the UTC day before a time to the end of the day after it. */
export type Zone = (time: number) => Offsets;

const zones = new LRUCache<string, Zone>({ max: 1000, memoMethod: openZone });

/** Throws `INVALID_FIELD` for an unknown name. */
export function timeZone(name: string): Zone {
  // Names match in any case, and each spelling would cost a formatter of its own.
  return zones.memo(name.toLowerCase(), { context: name });
}

function openZone(key: string, _stale: unknown, { context }: { context: unknown }): Zone {
  if (key === "utc") return () => ({ before: 0, after: 0, at: 0 });
  const format = openFormat(String(context));
  const offsetAt = (time: number): number => {
    const [, sign, hours = 0, minutes = 0, seconds = 0] =
      /GMT([+\u2212-])(\d+):(\d+)(?::(\d+))?/.exec(format.format(time)) ?? [];
    return (sign === "+" || !sign ? 1000 : -1000) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds));
  };
  const around = (day: number): Offsets => {
    let [low, high] = [(day - 1) * DAY, (day + 2) * DAY];
    const [before, after] = [offsetAt(low), offsetAt(high)];
    while (before !== after && high - low > 1) {
      const middle = Math.floor((low + high) / 2);
      if (offsetAt(middle) === before) low = middle;
      else high = middle;
    }
    return { before, after, at: high };
  };
  const days = new LRUCache<number, Offsets>({ max: 64, memoMethod: around });
  return (time) => days.memo(Math.floor(time / DAY));
}

function openFormat(name: string): Intl.DateTimeFormat {
  const unknown = (): Error =>
    invalidField("time_zone", `must be an IANA zone such as Europe/Paris, not ${quote(name)}`);
  // Only later versions of Node take a bare offset, and every server must be able to fire what one has accepted.
  if (!/^[a-z]/i.test(name)) throw unknown();
  try {
    return new Intl.DateTimeFormat("en-US", { timeZone: name, timeZoneName: "longOffset" });
  } catch {
    throw unknown();
  }
}
