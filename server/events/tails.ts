import { FactlineError } from "../../sdk/errors/factline-error.js";
import type { Context } from "../context.js";
import { type RecordedEvent, record } from "../storage/event.js";
import type { Append, GroupResult } from "../storage/event-storage.js";
import { Tail } from "./tail.js";

/** The bytes of recent events kept for one namespace, and for all together. */
const BUDGET = { each: 4 * 1024 * 1024, all: 48 * 1024 * 1024 };

export interface OpenTail {
  /** Its head is at least what the storage held when it was opened. */
  tail: Tail;
  /** Call it once. */
  release(): void;
}

/** One tail for each namespace that someone on this server follows. */
export class Tails {
  readonly #context: Context;
  readonly #tails = new Map<string, { tail: Tail; users: number }>();
  readonly close: () => void;

  constructor(context: Context) {
    this.#context = context;
    this.close = context.storage.notices.listen("events", ({ namespace, value }) => {
      this.#tails.get(namespace)?.tail.announce(value);
    });
  }

  async open(namespace: string): Promise<OpenTail> {
    const budget = (): number => Math.min(BUDGET.each, BUDGET.all / this.#tails.size);
    const entry = this.#tails.get(namespace) ?? { tail: new Tail(this.#context, namespace, budget), users: 0 };
    this.#tails.set(namespace, entry);
    entry.users++;
    const release = (): void => {
      if (--entry.users > 0) return;
      entry.tail.close();
      this.#tails.delete(namespace);
    };
    try {
      await entry.tail.refresh();
    } catch (error) {
      release();
      throw error;
    }
    return { tail: entry.tail, release };
  }

  /** Hands a group's events straight to this server's readers, and tells the other servers. */
  committed(namespace: string, group: readonly Append[], { outcomes, recordedAt }: GroupResult): void {
    const tail = this.#tails.get(namespace)?.tail;
    const recorded: RecordedEvent[] = [];
    let head = 0;
    outcomes.forEach((outcome, index) => {
      if (outcome instanceof FactlineError || outcome.duplicate || outcome.position === 0) return;
      head = outcome.position;
      if (!tail) return;
      let position = outcome.streams.reduce((before, { eventCount }) => before - eventCount, head);
      outcome.streams.forEach(({ stream, version, eventCount }, entry) => {
        let last = version - eventCount;
        for (const event of group[index]?.streams[entry]?.events ?? []) {
          const kept = record(event, stream, ++last, ++position, recordedAt);
          // The data is a view, which would keep its whole request in memory for as long as the tail keeps the event.
          kept.data = Buffer.from(event.data);
          recorded.push(kept);
        }
      });
    });
    if (head === 0) return;
    tail?.extend(head - recorded.length, head, recorded);
    this.#context.storage.notices.send({ topic: "events", namespace, value: head });
  }
}
