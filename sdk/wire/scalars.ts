import type { Duration, Timestamp } from "@bufbuild/protobuf/wkt";
import { invalidField } from "../errors/fields.js";

const FIRST_TIME = Date.parse("0001-01-01T00:00:00Z");
const LAST_TIME = Date.parse("9999-12-31T23:59:59.999Z");

export function toTimestamp(millis: number): Timestamp {
  const seconds = Math.floor(millis / 1000);
  return { $typeName: "google.protobuf.Timestamp", seconds: BigInt(seconds), nanos: (millis - seconds * 1000) * 1e6 };
}

/** Whole milliseconds since 1970. A due time passes `Math.ceil`, so that it never fires early. */
export function fromTimestamp(time: Timestamp, field: string, round: (millis: number) => number = Math.floor): number {
  const millis = Number(time.seconds) * 1000 + round(time.nanos / 1e6);
  if (time.nanos < 0 || time.nanos > 999_999_999 || millis < FIRST_TIME || millis > LAST_TIME) {
    throw invalidField(field, "must be a time in the years 1 to 9999");
  }
  return millis;
}

export function dateToTimestamp(date: Date, field: string): Timestamp {
  if (!(date instanceof Date) || Number.isNaN(date.getTime())) throw invalidField(field, "must be a valid Date");
  return toTimestamp(date.getTime());
}

export function timestampToDate(time: Timestamp | undefined): Date {
  return new Date(time ? Number(time.seconds) * 1000 + Math.floor(time.nanos / 1e6) : 0);
}

/** The most that a `Duration` holds: ten thousand years. */
const LONGEST_SPAN = 315_576_000_000_000;

export function toDuration(millis: number): Duration {
  const { seconds, nanos } = toTimestamp(Math.ceil(Math.min(millis, LONGEST_SPAN)));
  return { $typeName: "google.protobuf.Duration", seconds, nanos };
}

export function fromDuration(span: Duration, field: string): number {
  const millis = Number(span.seconds) * 1000 + Math.ceil(span.nanos / 1e6);
  if (span.seconds < 0n || span.nanos < 0 || millis > LONGEST_SPAN) {
    throw invalidField(field, "must be a span from 0 to 10,000 years");
  }
  return millis;
}

/** A version, position or count for the wire. */
export function toUint64(value: number, field: string): bigint {
  if (!Number.isSafeInteger(value) || value < 0)
    throw invalidField(field, `must be a whole number from 0, not ${value}`);
  return BigInt(value);
}

/** No store reaches 2^53 events, so every larger number acts alike. One is left free for `+ 1`. */
export function fromUint64(value: bigint): number {
  return Math.min(Number(value), Number.MAX_SAFE_INTEGER - 1);
}
