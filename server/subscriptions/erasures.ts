import type { Context } from "../context.js";
import type { Tail } from "../events/tail.js";
import { DELETED_TYPE, type RecordedEvent } from "../storage/event.js";
import { Job } from "./job.js";

const MARKERS = [{ streams: [], streamPrefixes: [], types: [DELETED_TYPE], tags: [], correlationId: "" }];

export interface ErasureListener {
  /** Whether anything is in memory that an erasure would concern. */
  holdsEvents(): boolean;
  erased(streams: ReadonlySet<string>): void;
  /** What is in memory may be delivered now, however far the head has moved again. */
  checked(): void;
}

/** Watches the head for deleted streams, which a scan that is far behind or filtered would not see in time. */
export class Erasures {
  readonly #tail: Tail;
  readonly #listener: ErasureListener;
  readonly #job: Job;
  /** For each read in progress, the streams deleted since it began. */
  readonly #reads = new Set<Set<string>>();
  #checked: number;
  #announced = false;
  #checking = false;

  constructor(context: Context, tail: Tail, listener: ErasureListener) {
    this.#tail = tail;
    this.#listener = listener;
    this.#checked = tail.head;
    this.#job = new Job(context, "look for deleted streams", () => this.#check());
  }

  /** False while the log is known to have events that have not been looked at. */
  get current(): boolean {
    return !this.#checking;
  }

  /** The head has moved, or the storage is said to hold `position`. */
  notice(position: number = 0): void {
    if (!this.#checking && this.#reads.size === 0 && !this.#listener.holdsEvents()) {
      this.#checked = this.#tail.head;
      return;
    }
    if (position > this.#tail.head) this.#announced = true;
    else if (this.#checked >= this.#tail.head) return;
    this.#checking = true;
    this.#job.request();
  }

  /** Runs a read, and hands `take` its result with a test for the events that were not erased meanwhile. */
  async guard<T>(read: () => Promise<T>, take: (result: T, kept: (event: RecordedEvent) => boolean) => void) {
    const deleted = new Set<string>();
    this.#reads.add(deleted);
    try {
      take(await read(), (event) => deleted.size === 0 || event.type === DELETED_TYPE || !deleted.has(event.stream));
    } finally {
      this.#reads.delete(deleted);
    }
  }

  stop(): void {
    this.#job.stop();
  }

  async #check(): Promise<void> {
    if (this.#announced) {
      this.#announced = false;
      await this.#tail.refresh();
    }
    for (const high = this.#tail.head; this.#checked < high; ) {
      const { events, scanned } = await this.#tail.read(MARKERS, this.#checked, 1000, high);
      this.#checked = scanned;
      if (events.length === 0) continue;
      for (const deleted of this.#reads) for (const { stream } of events) deleted.add(stream);
      this.#listener.erased(new Set(events.map(({ stream }) => stream)));
    }
    this.#checking = this.#announced || this.#checked < this.#tail.head;
    this.#listener.checked();
  }
}
