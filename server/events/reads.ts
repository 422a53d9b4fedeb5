import { LIMITS } from "../../sdk/wire/limits.js";
import { DELETED_TYPE, type RecordedEvent } from "../storage/event.js";
import type { EventStorage } from "../storage/event-storage.js";
import type { Filter } from "../storage/filter.js";
import type { Page, Range } from "../storage/page.js";
import { streamDeleted } from "../storage/refusals.js";
import { checkFilters, checkName } from "./rules.js";

/** In each of the numbers, 0 picks the default. */
export interface ReadOptions {
  from: number;
  backward: boolean;
  limit: number;
  batchSize: number;
}

export interface StreamPage {
  events: RecordedEvent[];
  /** The read may go on past this page. */
  more: boolean;
}

export function pageSize(asked: number): number {
  return Math.min(asked || LIMITS.page, LIMITS.page);
}

/** What is left of a read. */
class Cursor {
  low: number;
  high: number;
  #left: number;
  readonly #options: ReadOptions;

  constructor(options: ReadOptions, end: number) {
    this.#options = options;
    this.#left = options.limit || Number.POSITIVE_INFINITY;
    this.low = options.backward ? 1 : Math.max(1, options.from);
    this.high = options.backward ? Math.min(options.from || end, end) : end;
  }

  get done(): boolean {
    return this.#left === 0 || this.low > this.high;
  }

  get range(): Range {
    const { backward, batchSize } = this.#options;
    return { low: this.low, high: this.high, backward, limit: Math.min(this.#left, pageSize(batchSize)) };
  }

  pass({ events, scanned }: Page): void {
    this.#left -= events.length;
    if (this.#options.backward) this.high = scanned - 1;
    else this.low = scanned + 1;
  }
}

/** Gives at least one page. A stream that fits the first page costs one statement. */
export async function* readStream(
  storage: EventStorage,
  namespace: string,
  stream: string,
  options: ReadOptions,
): AsyncGenerator<StreamPage> {
  checkName("stream", stream);
  const cursor = new Cursor(options, Number.MAX_SAFE_INTEGER - 1);
  let bounded = false;
  do {
    const fromStart = cursor.low === 1 && !options.backward;
    const page = await storage.readStream(namespace, stream, cursor.range);
    if (page.events[0]?.type === DELETED_TYPE) throw streamDeleted(stream);
    const short = page.events.at(-1)?.version !== page.scanned;
    cursor.pass(page);
    // A page may come up short because the stream was erased and its one event lies outside the range.
    const suspect = bounded ? short : page.events.length === 0 && !fromStart;
    if (suspect || (!bounded && !cursor.done)) {
      const info = await storage.getStream(namespace, stream);
      if (info?.deleted) throw streamDeleted(stream);
      cursor.high = Math.min(cursor.high, info?.version ?? 0);
      bounded = true;
    }
    yield { events: page.events, more: !cursor.done };
  } while (!cursor.done);
}

/** Gives at least one page. */
export async function* readAll(
  storage: EventStorage,
  namespace: string,
  filters: readonly Filter[],
  options: ReadOptions,
): AsyncGenerator<Page> {
  checkFilters("filters", filters);
  const head = await storage.head(namespace);
  const cursor = new Cursor(options, head);
  if (cursor.done) yield { events: [], scanned: head };
  while (!cursor.done) {
    const page = await storage.readAll(namespace, filters, cursor.range);
    cursor.pass(page);
    yield page;
  }
}
