import { eventSize, type RecordedEvent } from "./event.js";
import { type Filter, matches } from "./filter.js";

/** A page ends with the event that reaches this size, which keeps it under gRPC's default of 4 MiB a message. */
export const PAGE_BYTES = 1024 * 1024;

/** Versions or positions from `low` to `high`, both included. */
export interface Range {
  low: number;
  high: number;
  backward: boolean;
  /** The most events in the page; at least 1. */
  limit: number;
}

export interface Page {
  events: RecordedEvent[];
  /** The range was scanned up to here, inclusive. Its far end means that nothing is left. */
  scanned: number;
}

/** Cuts a page from events that are sorted by `order`. */
export function cutPage(
  sorted: readonly RecordedEvent[],
  order: "version" | "position",
  { low, high, backward, limit }: Range,
  filters: readonly Filter[] = [],
): Page {
  const events: RecordedEvent[] = [];
  const step = backward ? -1 : 1;
  let index = backward ? firstAbove(sorted, order, high) - 1 : firstAbove(sorted, order, low - 1);
  let bytes = 0;
  for (let event = sorted[index]; event && event[order] >= low && event[order] <= high; event = sorted[index]) {
    index += step;
    if (!matches(filters, event)) continue;
    events.push(event);
    bytes += eventSize(event);
    if (events.length >= limit || bytes >= PAGE_BYTES) return { events, scanned: event[order] };
  }
  return { events, scanned: backward ? low : high };
}

/** The index of the first event whose `order` is greater than `value`. */
export function firstAbove(sorted: readonly RecordedEvent[], order: "version" | "position", value: number): number {
  let low = 0;
  let high = sorted.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((sorted[middle] as RecordedEvent)[order] > value) high = middle;
    else low = middle + 1;
  }
  return low;
}
