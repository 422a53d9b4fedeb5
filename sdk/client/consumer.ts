import { FactlineError } from "../errors/factline-error.js";
import { onAbort } from "../flow/abort.js";
import { SubscriptionService } from "../gen/factline/v1/subscriptions_pb.js";
import { type Connection, cancelled } from "./connection.js";
import { Link } from "./consumer-link.js";
import { type Open, toOpen } from "./consumer-messages.js";
import type { Consumer, Delivery, SubscribeOptions } from "./consumer-types.js";

/**
 * A server that says nothing for this many ticks in a row is given up; it sends a heartbeat every 2.5 s. Ticks are
 * counted, and not time, so that a pause of this process or a jump of its clock is not held against the server.
 */
const SILENCE = { tick: 2500, ticks: 4 };

const DONE = { done: true, value: undefined } as const;

export class ReconnectingConsumer implements Consumer {
  readonly ready: Promise<void>;
  /** Resolves when its last call has ended. It never rejects. */
  readonly ended: Promise<void>;
  readonly #connection: Connection;
  /** Aborts what is still connecting. An open call is ended in good order instead. */
  readonly #connecting = new AbortController();
  /** Deliveries from `#taken` on are not yet with the loop. The server's window bounds them. */
  #queue: Delivery[] = [];
  #taken = 0;
  #waiting: (() => void)[] = [];
  #link: Link | undefined;
  #end: { error?: unknown } | undefined;

  constructor(connection: Connection, name: string, options: SubscribeOptions) {
    this.#connection = connection;
    let joined: () => void;
    let refused: (error: unknown) => void;
    this.ready = new Promise((resolve, reject) => {
      joined = resolve;
      refused = reject;
    });
    this.ready.catch(() => {});
    const stopListening = onAbort(options.signal, () => this.#stop(cancelled(options.signal)));
    this.ended = this.#run(name, options, () => joined())
      .catch((error) => this.#stop(error))
      .then(() => {
        stopListening();
        refused(this.#end?.error ?? new FactlineError("CLOSED", "The consumer was closed before it had joined."));
      });
  }

  [Symbol.asyncIterator](): AsyncIterator<Delivery> {
    let last: Delivery | undefined;
    const next = (): Promise<IteratorResult<Delivery>> => {
      while (this.#taken < this.#queue.length) {
        last = this.#queue[this.#taken++] as Delivery;
        if (!last.void) return Promise.resolve({ done: false, value: last });
      }
      last = undefined;
      return this.#arrival().then((more) => (more ? next() : DONE));
    };
    return {
      next,
      return: async () => {
        // A loop whose body throws ends here too. Without an attempt counted, that event would stop it for ever.
        last?.nack({ error: "The consumer left its loop without answering." });
        await this.close();
        return DONE;
      },
    };
  }

  batches(): AsyncIterable<Delivery[]> {
    const next = async (): Promise<IteratorResult<Delivery[]>> => {
      do {
        this.#compact();
        if (this.#queue.length > 0) return { done: false, value: this.#queue.splice(0) };
      } while (await this.#arrival());
      return DONE;
    };
    return { [Symbol.asyncIterator]: () => ({ next, return: () => this.close().then(() => DONE) }) };
  }

  close(): Promise<void> {
    this.#stop();
    return this.ended;
  }

  #stop(error?: unknown): void {
    if (this.#end) return;
    this.#end = { error };
    if (this.#link) this.#link.finish();
    else this.#connecting.abort();
    this.#compact();
    this.#wake();
  }

  /** Waits for something to happen. Gives false at the end. */
  async #arrival(): Promise<boolean> {
    if (!this.#end) await new Promise<void>((resolve) => this.#waiting.push(resolve));
    if (this.#end?.error !== undefined) throw this.#end.error;
    return !this.#end;
  }

  #wake(): void {
    for (const resolve of this.#waiting.splice(0)) resolve();
  }

  #compact(): void {
    this.#queue = this.#queue.slice(this.#taken).filter((delivery) => !delivery.void);
    this.#taken = 0;
  }

  async #run(name: string, options: SubscribeOptions, joined: () => void): Promise<void> {
    const open = toOpen(name, options);
    const retry = this.#connection.retry(this.#connecting.signal, true);
    while (!this.#end) {
      try {
        await this.#attend(open, options.raw ?? false, () => {
          retry.reset();
          joined();
        });
        throw new FactlineError("UNAVAILABLE", "The server ended the subscription's call.");
      } catch (error) {
        if (!this.#end) await retry.after(error);
      }
    }
  }

  async #attend(open: Open, raw: boolean, joined: () => void): Promise<void> {
    const exchange = await this.#connection.start(SubscriptionService.method.subscribe, this.#connecting.signal);
    const link = new Link(exchange, raw, (open.maxInFlightPerKey ?? 0) > 1);
    let silentTicks = 0;
    let cancelTick: () => void;
    const tick = (): void => {
      cancelTick = this.#connection.clock.after(SILENCE.tick, () => {
        if (++silentTicks < SILENCE.ticks) return tick();
        exchange.avoidServer();
        exchange.cancel();
      });
    };
    const stopTicking = (): void => cancelTick();
    tick();
    try {
      this.#link = link;
      exchange.send({ request: { case: "open", value: open } });
      if (this.#end) exchange.cancel();
      for await (const { response } of exchange.responses) {
        silentTicks = 0;
        if (response.case === "subscribed") joined();
        else if (response.case === "batch") {
          if (2 * this.#taken >= this.#queue.length) this.#compact();
          for (const delivery of link.receive(response.value)) this.#queue.push(delivery);
          this.#wake();
        } else if (response.case === "heartbeat" && response.value.voided.length > 0) {
          link.voided(response.value.voided);
          this.#compact();
        }
      }
    } catch (error) {
      if (silentTicks < SILENCE.ticks) throw error;
    } finally {
      stopTicking();
      this.#link = undefined;
      link.abandon();
      this.#compact();
    }
  }
}
