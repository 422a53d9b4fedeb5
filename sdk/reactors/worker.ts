import { setMaxListeners } from "node:events";
import type { Consumer, Delivery, SubscribeOptions } from "../client/consumer-types.js";
import type { Store } from "../client/store.js";
import { hasReason } from "../errors/factline-error.js";
import { isPassing } from "../messages/dispatch-error.js";
import type { Logger } from "../messages/log.js";
import type { Activity } from "../routing/activity.js";
import { backoff } from "../time/backoff.js";
import { sleep, systemClock } from "../time/clock.js";
import { type FailurePolicy, Judged, type Ruling, toRuling, unsentCommand } from "./failure.js";
import { Hand, KeyQueue } from "./key-queue.js";

/** One subscription, and what to do with its events. */
export interface Duty {
  name: string;
  subscribe: SubscribeOptions & { ackTimeout: number };
  concurrency: number;
  batchSize: number;
  onFailure: FailurePolicy | undefined;
  /** True when it is safe to make a deleted subscription anew, and so to get all of history once more. */
  remakes?: boolean;
  /** Runs before each joining of the subscription. */
  prepare?(): Promise<void>;
  /** Fails by throwing or by giving an error. A batch that fails comes again, one event at a time. */
  handle(batch: Delivery[], signal: AbortSignal): unknown;
  /** Tells further failures that are no event's fault. */
  isPassing?(error: unknown): boolean;
}

/** A duty throws this when what it was delivered is out of date, to leave the subscription and join it again. */
export const REJOIN: unique symbol = Symbol("rejoin");

export interface Workplace {
  store: Store;
  logger: Logger;
  activity: Activity;
  /** Told how long a delivery waits for its retry. */
  onRetry?: ((delay: number) => void) | undefined;
  /** Told of each failure that a policy rules on. */
  onFailure?: ((subscription: string, error: unknown) => void) | undefined;
}

/** Runs a duty: side by side across keys, in order within each, through failures, until it is stopped. */
export class Worker {
  readonly duty: Duty;
  readonly #place: Workplace;
  readonly #queue: KeyQueue;
  readonly #hands = new Map<Hand, Promise<void> | undefined>();
  readonly #stopping = new AbortController();
  readonly #overdue = new AbortController();
  #consumer: Consumer | undefined;
  /** Set while nothing more that the consumer has delivered may be handled. */
  #leaving = false;
  #serving: Promise<void> | undefined;
  #stopped: Promise<void> | undefined;

  constructor(duty: Duty, place: Workplace) {
    this.duty = duty;
    this.#place = place;
    this.#queue = new KeyQueue(duty.concurrency);
    setMaxListeners(0, this.#stopping.signal, this.#overdue.signal);
  }

  /** Resolves once the subscription is joined. */
  async start(): Promise<void> {
    await this.#join();
    this.#serving = this.#serve();
  }

  /** Lets running handlers finish, for `grace` milliseconds at most, and stores their acks. */
  stop(grace: number): Promise<void> {
    this.#stopped ??= (async () => {
      this.#leaving = true;
      this.#stopping.abort();
      const over = new AbortController();
      void Promise.all(this.#hands.values()).then(() => over.abort());
      await sleep(systemClock, grace, over.signal);
      if (!over.signal.aborted) this.#log("warn", {}, "A handler is still running after stop. Its event comes again.");
      this.#overdue.abort();
      await this.#consumer?.close().catch((err) => this.#log("warn", { err }, "The last acks may not be stored."));
      await this.#serving;
    })();
    return this.#stopped;
  }

  async #join(): Promise<void> {
    await this.duty.prepare?.();
    if (this.#stopping.signal.aborted) return;
    this.#consumer = this.#place.store.subscribe(this.duty.name, this.duty.subscribe);
    await this.#consumer.ready;
    this.#leaving = this.#stopping.signal.aborted;
  }

  async #serve(): Promise<void> {
    const { signal } = this.#stopping;
    // One timer serves all deliveries, and the system's clock, since handlers take real time.
    const keeper = setInterval(() => this.#keepAlive(), this.duty.subscribe.ackTimeout / 3).unref();
    for (let failures = 0, joined = true; !signal.aborted; joined = false) {
      try {
        if (!joined) await this.#place.activity.during(() => this.#join());
        for await (const deliveries of this.#consumer?.batches() ?? []) {
          failures = 0;
          this.#accept(deliveries);
        }
        if (!this.#leaving) break;
      } catch (err) {
        if (signal.aborted || hasReason(err, "CLOSED")) break;
        if (!hasReason(err, "SUBSCRIPTION_NOT_FOUND")) {
          this.#log("error", { err }, "The subscription failed, and will be joined again.");
          await sleep(systemClock, backoff(++failures, { first: 500, most: 10_000 }), signal);
        } else if (!this.duty.remakes) {
          this.#log("error", { err }, "The subscription was deleted, so its handler has stopped.");
          break;
        }
      }
      this.#leaving = true;
      if (!signal.aborted) await Promise.all(this.#hands.values());
    }
    clearInterval(keeper);
  }

  #keepAlive(): void {
    for (const { running, backlog } of this.#hands.keys()) for (const held of [...running, ...backlog]) held.extend();
    for (const delivery of this.#queue.waiting) delivery.extend();
  }

  #accept(deliveries: Delivery[]): void {
    if (this.#leaving) return;
    this.#queue.add(deliveries);
    while (!this.#queue.isEmpty && this.#hands.size < this.duty.concurrency) {
      const hand = new Hand();
      this.#hands.set(hand, undefined);
      const working = this.#work(hand);
      if (this.#hands.has(hand)) this.#hands.set(hand, working);
    }
  }

  async #work(hand: Hand): Promise<void> {
    this.#place.activity.begin();
    while (true) {
      hand.running = this.#queue.take(hand, this.duty.batchSize);
      if (hand.running.length === 0) break;
      const pending = this.#run(hand.running, 0);
      if (pending) await pending;
    }
    this.#hands.delete(hand);
    this.#place.activity.end();
  }

  /** Gives no promise when the handler gave none, which keeps a catch-up off the microtask queue. */
  #run(taken: Delivery[], tries: number): Promise<void> | undefined {
    const batch = taken.some(isVoid) ? taken.filter((delivery) => !delivery.void) : taken;
    if (this.#leaving || batch.length === 0) return undefined;
    const done = (result: unknown): Promise<void> | undefined => {
      const error = result instanceof Error ? result : unsentCommand(result, "dispatch");
      if (error) return this.#recover(batch, error, false, tries);
      for (const delivery of batch) delivery.ack();
      return undefined;
    };
    try {
      const result = this.duty.handle(batch, this.#overdue.signal);
      if (typeof (result as Promise<unknown> | undefined)?.then !== "function") return done(result);
      return Promise.resolve(result).then(done, (error) => this.#recover(batch, error, true, tries));
    } catch (error) {
      return this.#recover(batch, error, true, tries);
    }
  }

  async #recover(batch: Delivery[], error: unknown, thrown: boolean, tries: number): Promise<void> {
    if (this.#overdue.signal.aborted) return;
    if (error === REJOIN) {
      this.#leaving = true;
      await this.#consumer?.close().catch(() => {});
    } else if (isPassing(error) || this.duty.isPassing?.(error)) {
      // Here and not by a nack, which would use up the event's attempts and park it for an outage.
      this.#log("warn", { err: error }, "A handler met a passing failure, and will run again.");
      await sleep(systemClock, backoff(tries + 1, { most: 5000 }), this.#stopping.signal);
      await this.#run(batch, tries + 1);
    } else if (batch.length > 1) {
      this.#log("warn", { err: error }, "A batch failed. Its events are now handled one at a time.");
      for (const delivery of batch) await this.#run([delivery], 0);
    } else await this.#judge(batch[0] as Delivery, error, thrown);
  }

  async #judge(delivery: Delivery, failure: unknown, thrown: boolean): Promise<void> {
    const { attempt, event, key } = delivery;
    const error = failure instanceof Judged ? failure.error : failure;
    const about = { key, type: event.type, stream: event.stream, position: event.position, attempt };
    let ruling: Ruling;
    try {
      const asked =
        failure instanceof Judged ? failure.verdict : this.duty.onFailure?.({ error, thrown, attempt, event });
      ruling = toRuling(await asked, attempt);
    } catch (err) {
      this.#log("error", { ...about, err }, "A failure policy failed, so the default applies.");
      ruling = toRuling(undefined, attempt);
    }
    const { action, delay } = ruling;
    this.#place.onFailure?.(this.duty.name, error);
    this.#log(action === "retry" || action === "skip" ? "warn" : "error", { ...about, err: error }, SAID[action]);
    if (action === "stop") void this.stop(30_000);
    else delivery.nack({ action, delay, error });
    if (action === "retry") this.#place.onRetry?.(delay);
  }

  #log(level: keyof Logger, fields: Record<string, unknown>, message: string): void {
    const { logger, store } = this.#place;
    logger[level]({ subscription: this.duty.name, namespace: store.namespace, ...fields }, message);
  }
}

const SAID: Record<Ruling["action"], string> = {
  retry: "A handler failed. Its event will come again.",
  skip: "A handler failed. Its event is skipped.",
  park: "A handler failed. Its key is parked until an operator retries or skips it.",
  stop: "A handler failed, and handles no more events in this app.",
};

function isVoid(delivery: Delivery): boolean {
  return delivery.void;
}
