import type { Missed, When } from "../client/schedule-messages.js";
import { invalidField, quote } from "../errors/fields.js";
import { DispatchError } from "../messages/dispatch-error.js";
import type { Data } from "../messages/fields.js";
import { type Span, toMillis } from "../time/span.js";

/** The version of every record that the SDK keeps in the store. */
export const FORMAT = 1;

/** A validated command inside a stored record. */
export interface StoredCommand {
  type: string;
  data: Data;
}

/** When a command falls due: at a time, after a span, or again and again. */
export type Due =
  | { at: Date; after?: undefined; cron?: undefined }
  | { after: Span; at?: undefined; cron?: undefined }
  | { cron: string; timeZone?: string; start?: Date; end?: Date; missed?: Missed; at?: undefined; after?: undefined };

export function toWhen(due: Due, now: number): When {
  if ([due?.at, due?.after, due?.cron].filter((part) => part !== undefined).length !== 1) {
    throw invalidField("at", "or after or cron must be set, and only one of them");
  }
  if (due.cron === undefined) return { at: due.at ?? new Date(now + toMillis(due.after as Span, "after")) };
  const { cron, timeZone, start, end, missed } = due;
  return { cron, timeZone, start, end, missed };
}

/** The data of one of the SDK's own events. Refuses a format that a later release wrote. */
export function recordOf<T>({ data, stream }: { data: unknown; stream: string }): T {
  const format = (data as { format?: unknown } | undefined)?.format;
  if (typeof format === "number" && format <= FORMAT) return data as T;
  const message = `A record in ${quote(stream)} has the format ${String(format)}, not ${FORMAT}. Upgrade factline.`;
  throw new DispatchError("unreadable_event", message, { details: { stream } });
}
