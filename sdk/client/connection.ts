import { setMaxListeners } from "node:events";
import type { DescMessage, MessageInitShape, MessageShape } from "@bufbuild/protobuf";
import { FactlineError, hasReason } from "../errors/factline-error.js";
import { onAbort, orAbort } from "../flow/abort.js";
import { backoff } from "../time/backoff.js";
import { type Clock, sleep } from "../time/clock.js";
import type { Channel, Exchange, Method } from "./channel.js";

export interface CallOptions {
  /** Aborting it ends the call with the reason `CANCELLED`. A write may still take effect. */
  signal?: AbortSignal;
}

/** How long calls wait for a first answer, in milliseconds. A wrong address should fail soon. */
const FIRST_CONTACT = 5000;

export function isTransient(error: unknown): error is FactlineError {
  return hasReason(error, "UNAVAILABLE", "STORAGE_UNAVAILABLE", "SHUTTING_DOWN", "OVERLOADED");
}

export function cancelled(signal: AbortSignal | undefined): FactlineError {
  return new FactlineError("CANCELLED", "The call was cancelled by its signal.", {}, { cause: signal?.reason });
}

/** The failures in a row of one call, and the waits between them. */
export interface Retry {
  /** Waits before the next try, or throws when `error` is final or time is up. */
  after(error: unknown): Promise<void>;
  /** The call has made progress. */
  reset(): void;
}

/** A channel within one namespace: RPCs that repeat themselves, and that end when the store closes. */
export class Connection {
  readonly namespace: string;
  readonly clock: Clock;
  /** The latest transient failure, until a server answers again. */
  outage: FactlineError | undefined;
  readonly #channel: Channel;
  readonly #retryFor: number;
  readonly #closing = new AbortController();
  #contacted = false;

  constructor(channel: Channel, namespace: string, clock: Clock, retryFor: number) {
    this.#channel = channel;
    this.namespace = namespace;
    this.clock = clock;
    this.#retryFor = retryFor;
    setMaxListeners(0, this.#closing.signal);
  }

  /** Aborts when the store closes, with a `CLOSED` error as its reason. */
  get closed(): AbortSignal {
    return this.#closing.signal;
  }

  close(): void {
    this.#closing.abort(new FactlineError("CLOSED", "The store was closed. Connect again to use it."));
  }

  /** Throws `CLOSED` or `CANCELLED` if either applies. */
  check(signal: AbortSignal | undefined): void {
    this.closed.throwIfAborted();
    if (signal?.aborted) throw cancelled(signal);
  }

  /** Starts an RPC, once. Closing the store or aborting `signal` cancels it. Read its responses to release it. */
  async start<I extends DescMessage, O extends DescMessage>(
    method: Method<I, O>,
    signal?: AbortSignal,
  ): Promise<Exchange<I, O>> {
    this.check(signal);
    const starting = this.#channel.start(method, this.namespace);
    let exchange: Exchange<I, O>;
    try {
      exchange = await orAbort(starting, signal, () => cancelled(signal));
    } catch (error) {
      starting.then((late) => late.cancel()).catch(() => {});
      this.check(signal);
      throw error;
    }
    const stops = [this.closed, signal].map((one) => onAbort(one, () => exchange.cancel()));
    return { ...exchange, responses: this.#guard(exchange.responses, signal, stops) };
  }

  /** Sends one request, once, and gives its responses. */
  async *stream<I extends DescMessage, O extends DescMessage>(
    method: Method<I, O>,
    request: MessageInitShape<I>,
    signal?: AbortSignal,
  ): AsyncGenerator<MessageShape<O>> {
    const exchange = await this.start(method, signal);
    try {
      exchange.send(request);
      exchange.end();
    } catch (error) {
      exchange.cancel();
      throw error;
    }
    yield* exchange.responses;
  }

  /** A unary RPC, repeated while the failure is transient. It must be safe to repeat. */
  call<I extends DescMessage, O extends DescMessage>(
    method: Method<I, O>,
    request: MessageInitShape<I>,
    signal?: AbortSignal,
  ): Promise<MessageShape<O>> {
    return this.retrying(async () => {
      let only: MessageShape<O> | undefined;
      for await (const response of this.stream(method, request, signal)) only = response;
      if (!only) throw new FactlineError("UNAVAILABLE", "The server ended the call without an answer.");
      return only;
    }, signal);
  }

  async retrying<T>(attempt: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    let retry: Retry | undefined;
    while (true) {
      try {
        return await attempt();
      } catch (error) {
        retry ??= this.retry(signal);
        await retry.after(error);
      }
    }
  }

  /** With `forever`, a server that was reached once is waited for without end. */
  retry(signal: AbortSignal | undefined, forever: boolean = false): Retry {
    let failures = 0;
    let since = 0;
    return {
      reset: () => {
        failures = 0;
      },
      after: async (error) => {
        if (!isTransient(error)) throw error;
        this.outage = error;
        if (failures++ === 0) since = this.clock.now();
        const patience = forever ? Number.POSITIVE_INFINITY : this.#retryFor;
        if (this.clock.now() - since >= (this.#contacted ? patience : Math.min(this.#retryFor, FIRST_CONTACT)))
          throw error;
        const waking = new AbortController();
        const stops = [this.closed, signal].map((one) => onAbort(one, () => waking.abort()));
        await sleep(this.clock, backoff(failures), waking.signal);
        for (const stop of stops) stop();
        this.check(signal);
      },
    };
  }

  async *#guard<T>(
    responses: AsyncIterable<T>,
    signal: AbortSignal | undefined,
    stops: (() => void)[],
  ): AsyncGenerator<T> {
    try {
      for await (const response of responses) {
        this.#contacted = true;
        this.outage = undefined;
        this.check(signal);
        yield response;
      }
    } catch (error) {
      // Any other reason is a server's own answer.
      if (!hasReason(error, "UNAVAILABLE")) this.#contacted = true;
      this.check(signal);
      throw error;
    } finally {
      for (const stop of stops) stop();
    }
    this.check(signal);
  }
}
