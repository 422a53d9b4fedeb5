import { FactlineError, hasReason } from "../errors/factline-error.js";
import { orAbort } from "../flow/abort.js";
import { Numbered } from "../flow/numbered.js";
import {
  EventService,
  type PipelineCall,
  type PipelineRequestSchema,
  type PipelineResponseSchema,
  type PipelineResult,
} from "../gen/factline/v1/events_pb.js";
import { sleep, systemClock } from "../time/clock.js";
import { fromErrorDetail } from "../wire/error-detail.js";
import type { Exchange } from "./channel.js";
import { type Connection, cancelled } from "./connection.js";

/** Calls wait in the client while this much is sent and unanswered. */
const WINDOW_BYTES = 16 * 1024 * 1024;
/** Past this much waiting, calls are refused. */
const QUEUE_BYTES = 512 * 1024 * 1024;
const MESSAGE_BYTES = 1024 * 1024;
/** An open RPC keeps the process alive, so a pipeline with nothing to do ends after this long. */
const IDLE = 1000;

type Request = Exclude<PipelineCall["call"], { case: undefined }>;
type ResultOf<Case> = Extract<PipelineResult["result"], { case: Case }>["value"];

/** What a caller can learn about a call that failed. */
export interface Attempts {
  /** How many times the call was sent without a definite answer. A server may have acted on those. */
  unanswered: number;
}

interface Pending {
  request: Request;
  bytes: number;
  signal: AbortSignal | undefined;
  attempts: Attempts;
  resolve(value: never): void;
  reject(error: unknown): void;
}

/** One `Pipeline` RPC and the calls that it has yet to answer. */
interface Lane {
  exchange: Exchange<typeof PipelineRequestSchema, typeof PipelineResponseSchema>;
  sent: Numbered<Pending>;
  bytes: number;
}

/** Coalesces calls on one RPC, because an HTTP/2 request for each would be the bottleneck. */
export class Pipeline {
  readonly #connection: Connection;
  #queue: Pending[] = [];
  #queuedBytes = 0;
  #lane: Lane | undefined;
  #flushing = false;
  #idleTimer: NodeJS.Timeout | undefined;
  #unsettled = 0;
  #onSettled: (() => void) | undefined;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  /** Makes a call, and repeats it while the failure is transient. `bytes` is at least its size on the wire. */
  async call<R extends Request>(
    request: R,
    bytes: number,
    signal: AbortSignal | undefined,
    attempts: Attempts = { unanswered: 0 },
  ): Promise<ResultOf<R["case"]>> {
    if (this.#queuedBytes > QUEUE_BYTES) {
      const message = "Too many calls are waiting in the client. Nothing was written; await some before making more.";
      throw new FactlineError("OVERLOADED", message);
    }
    const once = (): Promise<ResultOf<R["case"]>> =>
      new Promise((resolve, reject) => {
        this.#connection.check(signal);
        this.#queue.push({ request, bytes, signal, attempts, resolve, reject });
        this.#queuedBytes += bytes;
        this.#flushSoon();
      });
    this.#unsettled++;
    try {
      return await this.#connection.retrying(
        signal ? () => orAbort(once(), signal, () => cancelled(signal)) : once,
        signal,
      );
    } finally {
      if (--this.#unsettled === 0) this.#onSettled?.();
    }
  }

  /** Resolves when no call is left, or after `timeout` milliseconds. */
  async settled(timeout: number): Promise<void> {
    if (this.#unsettled === 0) return;
    const settling = new AbortController();
    this.#onSettled = () => settling.abort();
    await sleep(systemClock, timeout, settling.signal);
  }

  /** After the promise jobs that are ready, so that callers woken by one response share the next request. */
  #flushSoon(): void {
    if (this.#flushing) return;
    this.#flushing = true;
    process.nextTick(() => void this.#flush());
  }

  async #flush(): Promise<void> {
    try {
      const lane = this.#lane ?? (await this.#open());
      while (this.#queue.length > 0 && lane.bytes < WINDOW_BYTES && lane === this.#lane) this.#sendSome(lane);
    } catch (error) {
      this.#queuedBytes = 0;
      for (const { reject } of this.#queue.splice(0)) reject(error);
    }
    this.#flushing = false;
    if (this.#queue.length > 0 && !this.#lane) this.#flushSoon();
  }

  #sendSome(lane: Lane): void {
    const calls: PipelineCall[] = [];
    let taken = 0;
    let bytes = 0;
    for (const pending of this.#queue) {
      if (taken > 0 && bytes + pending.bytes > MESSAGE_BYTES) break;
      taken++;
      bytes += pending.bytes;
      if (pending.signal?.aborted) continue;
      const number = BigInt(lane.sent.add(pending));
      lane.bytes += pending.bytes;
      pending.attempts.unanswered++;
      calls.push({ $typeName: "factline.v1.PipelineCall", number, call: pending.request });
    }
    this.#queue.splice(0, taken);
    this.#queuedBytes -= bytes;
    lane.exchange.send({ $typeName: "factline.v1.PipelineRequest", calls });
  }

  async #open(): Promise<Lane> {
    const lane: Lane = {
      exchange: await this.#connection.start(EventService.method.pipeline),
      sent: new Numbered(),
      bytes: 0,
    };
    this.#lane = lane;
    clearTimeout(this.#idleTimer);
    this.#idleTimer = setTimeout(() => lane.sent.size === 0 && this.#retire(lane), IDLE).unref();
    void this.#receive(lane);
    return lane;
  }

  /** Takes no more calls on the lane. Those already sent are still answered. */
  #retire(lane: Lane): void {
    if (this.#lane !== lane) return;
    this.#lane = undefined;
    lane.exchange.end();
  }

  async #receive(lane: Lane): Promise<void> {
    let failure: unknown;
    try {
      for await (const { results } of lane.exchange.responses) {
        for (const result of results) this.#settle(lane, result);
        if (lane.sent.size === 0) this.#idleTimer?.refresh();
        if (this.#queue.length > 0) this.#flushSoon();
      }
    } catch (error) {
      failure = error;
    }
    if (this.#lane === lane) this.#lane = undefined;
    for (const { attempts, reject } of lane.sent.values()) {
      // A server answers every call that it took before it ends a pipeline for one of these.
      if (hasReason(failure, "BAD_TOKEN", "NOT_ALLOWED", "OVERLOADED")) attempts.unanswered--;
      reject(failure ?? new FactlineError("UNAVAILABLE", "The server ended the pipeline without an answer."));
    }
    if (this.#queue.length > 0) this.#flushSoon();
  }

  #settle(lane: Lane, { number, result }: PipelineResult): void {
    const pending = lane.sent.take(Number(number));
    if (!pending) return;
    lane.bytes -= pending.bytes;
    if (result.case !== "error") {
      pending.attempts.unanswered--;
      pending.resolve(result.value as never);
      return;
    }
    const error = fromErrorDetail(result.value);
    if (error.reason !== "STORAGE_UNAVAILABLE" && error.reason !== "INTERNAL") pending.attempts.unanswered--;
    if (error.reason === "STORAGE_UNAVAILABLE") {
      lane.exchange.avoidServer();
      this.#retire(lane);
    }
    pending.reject(error);
  }
}
