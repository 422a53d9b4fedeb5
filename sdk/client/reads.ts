import { hasReason } from "../errors/factline-error.js";
import { checkOptions, type Known } from "../errors/options.js";
import { flatten } from "../flow/flatten.js";
import { EventService, type ReadStreamRequest, type ReadStreamResponse } from "../gen/factline/v1/events_pb.js";
import type { RecordedEvent as WireEvent } from "../gen/factline/v1/shared_pb.js";
import { toUint64 } from "../wire/scalars.js";
import type { CallOptions, Connection } from "./connection.js";
import { type Filter, fromWireEvent, type RecordedEvent, toWireFilters } from "./events.js";
import { checkPipelinedName } from "./payload.js";
import type { Pipeline } from "./pipeline.js";

/** The events in a page. With 1,000, even for the first page alone, decoding a long read takes twice the time. */
const PAGE = 300;

export interface ReadOptions extends CallOptions {
  /** The first version or position to read. Default: the start, or the end when going backward. */
  from?: number;
  /** Read from newer to older. Default: false. */
  backward?: boolean;
  /** The most events to read. Default: no limit. */
  limit?: number;
  /** Leave every payload as bytes. Default: JSON is decoded. */
  raw?: boolean;
}

export interface ReadAllOptions extends ReadOptions {
  /** Default: every event. */
  filter?: Filter | readonly Filter[];
}

export interface WatchOptions extends CallOptions {
  /** Default: every event. */
  filter?: Filter | readonly Filter[];
  /** Give the events past this position. Default: from when the watch starts. */
  after?: number;
  /** Leave every payload as bytes. Default: JSON is decoded. */
  raw?: boolean;
}

const READ_OPTIONS: Known<ReadOptions> = { from: 1, backward: 1, limit: 1, raw: 1, signal: 1 };

/** Events to loop over, once. */
export interface EventRead extends AsyncIterable<RecordedEvent> {
  /** All the events in one array. */
  toArray(): Promise<RecordedEvent[]>;
}

export interface NamespaceRead extends EventRead {
  /** How far the read has scanned. After a whole forward read, it is the head: fit to be a condition's `after`. */
  readonly position: number;
}

export interface Watch extends AsyncIterable<RecordedEvent> {
  /** Resolves once the server is watching: every event appended later will come. */
  readonly ready: Promise<void>;
}

/** What is left of a read, so that it resumes with no gap and no repeat. */
class Progress {
  from: number;
  #left: number;
  #ended = false;
  readonly #step: number;

  constructor({ from, backward, limit }: ReadOptions) {
    this.from = Number(toUint64(from ?? 0, "from"));
    this.#left =
      limit === undefined || limit === Number.POSITIVE_INFINITY
        ? Number.POSITIVE_INFINITY
        : Number(toUint64(limit, "limit"));
    this.#step = backward ? -1 : 1;
  }

  get done(): boolean {
    return this.#ended || this.#left <= 0;
  }

  get limit(): bigint {
    return Number.isFinite(this.#left) ? BigInt(this.#left) : 0n;
  }

  pass(count: number, scanned: number): void {
    this.#left -= count;
    this.from = scanned + this.#step;
    // On the wire, going backward from 0 would start again at the end.
    this.#ended = this.from <= 0;
  }
}

function toEventRead(pages: AsyncIterable<WireEvent[]>, raw: boolean | undefined): EventRead {
  const convert = (event: WireEvent): RecordedEvent => fromWireEvent(event, raw);
  return {
    [Symbol.asyncIterator]: () => flatten(pages, convert),
    async toArray(): Promise<RecordedEvent[]> {
      const all: RecordedEvent[] = [];
      for await (const page of pages) all.push(...page.map(convert));
      return all;
    },
  };
}

export function readStream(
  connection: Connection,
  pipeline: Pipeline,
  stream: string,
  options: ReadOptions,
): EventRead {
  checkOptions("a read", options, READ_OPTIONS);
  const { backward = false, raw, signal } = options;

  async function* pages(): AsyncGenerator<WireEvent[]> {
    const progress = new Progress(options);
    if (progress.done) return;
    const request = (): ReadStreamRequest => ({
      $typeName: "factline.v1.ReadStreamRequest",
      stream: checkPipelinedName(stream, "stream"),
      fromVersion: BigInt(progress.from),
      backward,
      limit: progress.limit,
      batchSize: PAGE,
    });
    const take = ({ events }: ReadStreamResponse): WireEvent[] => {
      const last = events.at(-1);
      if (last) progress.pass(events.length, Number(last.version));
      return events;
    };

    // Most streams fit one page, which the pipeline fetches without an RPC of its own.
    const first = await pipeline.call({ case: "readStream", value: request() }, 2048, signal);
    yield take(first);
    const retry = connection.retry(signal);
    while (first.more && !progress.done) {
      try {
        for await (const page of connection.stream(EventService.method.readStream, request(), signal)) {
          retry.reset();
          yield take(page);
        }
        return;
      } catch (error) {
        await retry.after(error);
      }
    }
  }
  return toEventRead(pages(), raw);
}

export function readAll(connection: Connection, options: ReadAllOptions): NamespaceRead {
  checkOptions("readAll", options, { ...READ_OPTIONS, filter: 1 });
  const { backward = false, raw, signal } = options;

  async function* pages(): AsyncGenerator<WireEvent[]> {
    const filters = toWireFilters(options.filter);
    const progress = new Progress(options);
    const retry = connection.retry(signal);
    while (!progress.done) {
      try {
        const request = {
          filters,
          fromPosition: BigInt(progress.from),
          backward,
          limit: progress.limit,
          batchSize: PAGE,
        };
        for await (const { events, position } of connection.stream(EventService.method.readAll, request, signal)) {
          retry.reset();
          progress.pass(events.length, Number(position));
          yield events;
          read.position = Number(position);
        }
        return;
      } catch (error) {
        await retry.after(error);
      }
    }
  }
  const read = { ...toEventRead(pages(), raw), position: 0 };
  return read;
}

export function watch(connection: Connection, options: WatchOptions): Watch {
  checkOptions("a watch", options, { filter: 1, after: 1, raw: 1, signal: 1 });
  const { raw, signal } = options;

  async function* pages(): AsyncGenerator<WireEvent[]> {
    const filters = toWireFilters(options.filter);
    let after = options.after === undefined ? undefined : toUint64(options.after, "after");
    const retry = connection.retry(signal, true);
    try {
      while (true) {
        try {
          for await (const { events, position } of connection.stream(
            EventService.method.watch,
            { filters, after },
            signal,
          )) {
            retry.reset();
            after = position;
            yield events;
          }
        } catch (error) {
          await retry.after(error);
        }
      }
    } catch (error) {
      if (!hasReason(error, "CLOSED")) throw error;
    }
  }

  // The watch starts at the call, not at the loop. Its first page is always empty, so nothing is lost by taking it.
  const source = pages();
  const ready = source.next().then(() => {});
  ready.catch(() => {});
  async function* started(): AsyncGenerator<WireEvent[]> {
    await ready;
    yield* source;
  }
  return { ready, [Symbol.asyncIterator]: () => flatten(started(), (event) => fromWireEvent(event, raw)) };
}
