import type { Delivery } from "../client/consumer-types.js";

/** One of a worker's concurrent runs: the keys that it holds, and the deliveries that wait for those. */
export class Hand {
  keys: string[] = [];
  backlog: Delivery[] = [];
  running: Delivery[] = [];
}

/** Hands out deliveries in the order of their arrival, and never one key to two hands at once. */
export class KeyQueue {
  #pending: Delivery[] = [];
  #next = 0;
  readonly #holders = new Map<string, Hand>();
  readonly #shared: boolean;

  /** With one hand there are no keys to keep apart. */
  constructor(hands: number) {
    this.#shared = hands > 1;
  }

  get waiting(): Delivery[] {
    return this.#pending.slice(this.#next);
  }

  get isEmpty(): boolean {
    return this.#next === this.#pending.length;
  }

  add(deliveries: readonly Delivery[]): void {
    this.#pending = this.waiting.filter((delivery) => !delivery.void).concat(deliveries);
    this.#next = 0;
  }

  /** Gives none when there is nothing for this hand. It then holds no key. */
  take(hand: Hand, most: number): Delivery[] {
    if (hand.backlog.length > 0) return hand.backlog.splice(0, most);
    if (hand.keys.length > 0) {
      for (const key of hand.keys) this.#holders.delete(key);
      hand.keys = [];
    }
    const taken: Delivery[] = [];
    while (taken.length < most && this.#next < this.#pending.length) {
      const delivery = this.#pending[this.#next++] as Delivery;
      const holder = this.#shared ? this.#holders.get(delivery.key) : hand;
      if (!holder) {
        this.#holders.set(delivery.key, hand);
        hand.keys.push(delivery.key);
      }
      (holder && holder !== hand ? holder.backlog : taken).push(delivery);
    }
    return taken;
  }
}
