import type * as wire from "../gen/factline/v1/subscriptions_pb.js";
import type { Exchange } from "./channel.js";
import { toNack } from "./consumer-messages.js";
import type { Delivery, NackOptions } from "./consumer-types.js";
import { fromWireEvent, type RecordedEvent } from "./events.js";

export type SubscribeExchange = Exchange<typeof wire.SubscribeRequestSchema, typeof wire.SubscribeResponseSchema>;

class LinkedDelivery implements Delivery {
  readonly event: RecordedEvent;
  readonly key: string;
  readonly attempt: number;
  readonly replay: boolean;
  void = false;
  readonly #link: Link;
  readonly #position: number;
  readonly #epoch: bigint;

  constructor(link: Link, { event, key, attempt, replay, epoch }: wire.Delivery, raw: boolean) {
    this.event = fromWireEvent(event as NonNullable<typeof event>, raw);
    this.key = key;
    this.attempt = attempt;
    this.replay = replay;
    this.#link = link;
    this.#position = this.event.position;
    this.#epoch = epoch;
  }

  ack(): void {
    this.#link.ack(this, this.#position);
  }

  nack(options: NackOptions = {}): void {
    this.#link.nack(this, this.#position, this.#epoch, options);
  }

  extend(): void {
    this.#link.extend(this, this.#position);
  }
}

/** One `Subscribe` call: the deliveries that it has made and that are still open, and their answers. */
export class Link {
  readonly #exchange: SubscribeExchange;
  readonly #raw: boolean;
  readonly #severalPerKey: boolean;
  #open = new Map<number, LinkedDelivery>();
  /** Keys that were nacked. Later deliveries of that epoch may still be on their way, until the server confirms. */
  readonly #failed = new Map<string, { epoch: bigint; position: number }>();
  #acks: bigint[] = [];
  #extends = new Set<bigint>();
  #flushQueued = false;
  #ended = false;

  constructor(exchange: SubscribeExchange, raw: boolean, severalPerKey: boolean) {
    this.#exchange = exchange;
    this.#raw = raw;
    this.#severalPerKey = severalPerKey;
  }

  receive({ deliveries }: wire.Batch): Delivery[] {
    const received: Delivery[] = [];
    if (this.#ended) return received;
    // A long-lived Map chains each table that it outgrows to the next, which keeps answered deliveries alive.
    if (this.#open.size === 0) this.#open = new Map();
    for (const message of deliveries) {
      if (this.#failed.size > 0 && this.#failed.get(message.key)?.epoch === message.epoch) continue;
      const delivery = new LinkedDelivery(this, message, this.#raw);
      this.#void(delivery.event.position);
      this.#open.set(delivery.event.position, delivery);
      received.push(delivery);
    }
    return received;
  }

  voided(positions: readonly bigint[]): void {
    const voided = new Set(positions.map(Number));
    for (const position of voided) this.#void(position);
    for (const [key, { position }] of this.#failed) if (voided.has(position)) this.#failed.delete(key);
  }

  ack(delivery: LinkedDelivery, position: number): void {
    if (this.#open.get(position) !== delivery) return;
    this.#open.delete(position);
    this.#acks.push(BigInt(position));
    this.#queueFlush();
  }

  nack(delivery: LinkedDelivery, position: number, epoch: bigint, options: NackOptions): void {
    const value = toNack(BigInt(position), options);
    if (this.#open.get(position) !== delivery) return;
    this.#open.delete(position);
    if (this.#severalPerKey && options.action !== "skip") {
      this.#failed.set(delivery.key, { epoch, position });
      for (const [other, { key }] of this.#open) if (key === delivery.key && other > position) this.#void(other);
    }
    this.#flush();
    this.#exchange.send({ request: { case: "nack", value } });
  }

  extend(delivery: LinkedDelivery, position: number): void {
    if (this.#open.get(position) !== delivery) return;
    this.#extends.add(BigInt(position));
    this.#queueFlush();
  }

  /** Sends the last answers. The server ends the call when it has stored them. */
  finish(): void {
    if (this.#ended) return;
    this.#flush();
    this.abandon();
    this.#exchange.end();
  }

  abandon(): void {
    this.#ended = true;
    for (const position of this.#open.keys()) this.#void(position);
  }

  #void(position: number): void {
    const delivery = this.#open.get(position);
    if (!delivery) return;
    delivery.void = true;
    this.#open.delete(position);
  }

  /** The next tick comes after the promise jobs that are queued, so one message carries all that they answer. */
  #queueFlush(): void {
    if (this.#flushQueued) return;
    this.#flushQueued = true;
    process.nextTick(() => {
      this.#flushQueued = false;
      this.#flush();
    });
  }

  #flush(): void {
    if (this.#ended) return;
    if (this.#acks.length > 0) {
      this.#exchange.send({ request: { case: "ack", value: { positions: this.#acks } } });
      this.#acks = [];
    }
    if (this.#extends.size > 0) {
      this.#exchange.send({ request: { case: "extend", value: { positions: [...this.#extends] } } });
      this.#extends = new Set();
    }
  }
}
