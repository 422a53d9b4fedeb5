import { FactlineError, hasReason } from "../../sdk/errors/factline-error.js";
import type { Context } from "../context.js";
import { eventSize } from "../storage/event.js";
import type { Append, AppendResult, GroupResult } from "../storage/event-storage.js";
import { BRIEF, Vigil } from "./vigil.js";

/** A group stops growing here. Larger ones gain nothing, and leave the clients idle while they commit. */
const GROUP_BYTES = 512 * 1024;
/** Fewer appends than this are not worth a second commit. */
const LEAST_SPLIT = 24;
/** Past this much waiting work, over all namespaces, new appends are refused. */
const QUEUE_BYTES = 128 * 1024 * 1024;

interface Waiting {
  append: Append;
  bytes: number;
  since: number;
  resolve(result: AppendResult): void;
  reject(error: unknown): void;
}

export type CommitListener = (namespace: string, group: readonly Append[], result: GroupResult) => void;

/** Roughly what an append holds in memory. */
export function appendSize({ streams, schedules, cancelSchedules, condition }: Append): number {
  let bytes = 512 + cancelSchedules.length * 512 + (condition ? JSON.stringify(condition).length : 0);
  for (const { stream, events } of streams) {
    bytes += 64 + stream.length;
    for (const event of events) bytes += eventSize(event);
  }
  for (const { event } of schedules) bytes += 512 + eventSize(event);
  return bytes;
}

/** Group commit, with no timer: whatever arrives during one commit of a namespace forms the next. */
export class Committer {
  readonly #context: Context;
  readonly #onCommit: CommitListener;
  readonly #queues = new Map<string, Waiting[]>();
  readonly #draining = new Set<Promise<void>>();
  readonly #vigil = new Vigil();
  #bytes = 0;
  #lastCommit = { start: 0, end: 0, size: 0 };

  constructor(context: Context, onCommit: CommitListener) {
    this.#context = context;
    this.#onCommit = onCommit;
  }

  submit(namespace: string, append: Append): Promise<AppendResult> {
    if (this.#bytes >= QUEUE_BYTES) {
      const message = "The server has too many appends waiting. Nothing was written; back off and try again.";
      return Promise.reject(new FactlineError("OVERLOADED", message));
    }
    return new Promise((resolve, reject) => {
      const waiting = { append, bytes: appendSize(append), since: performance.now(), resolve, reject };
      this.#bytes += waiting.bytes;
      const queue = this.#queues.get(namespace);
      if (queue) return void queue.push(waiting);
      const draining = this.#drain(namespace, [waiting]).finally(() => this.#draining.delete(draining));
      this.#draining.add(draining);
    });
  }

  /** Resolves when every append submitted so far has its answer. */
  async settled(): Promise<void> {
    await Promise.all(this.#draining);
  }

  async #drain(namespace: string, queue: Waiting[]): Promise<void> {
    this.#queues.set(namespace, queue);
    // Lets the rest of the message that brought the first append join its group.
    await Promise.resolve();
    while (queue.length > 0) {
      const start = performance.now();
      const group = takeGroup(queue, this.#groupSize(queue.length, start));
      const endVigil = this.#isLoneWriter(group, start) ? this.#vigil.keep(() => queue.length === 0) : undefined;
      const outage = await this.#commit(namespace, group);
      endVigil?.();
      this.#lastCommit = { start, end: performance.now(), size: group.length };
      // Those behind would each wait out the same failure. Their clients can try another server now.
      if (outage) this.#fail(queue.splice(0), outage);
    }
    this.#queues.delete(namespace);
  }

  /**
   * Writers that wait for their answers fall into step: all are in one group, and the database idles while they think.
   * That shows as a long pause before the group, or as a far smaller group before it. They are then split in two, and
   * from then on take turns.
   */
  #groupSize(waiting: number, now: number): number {
    const { start, end, size } = this.#lastCommit;
    const inStep = now - end > (end - start) / 2 || waiting > size * 3;
    return waiting >= LEAST_SPLIT && inStep ? Math.ceil(waiting / 2) : waiting;
  }

  /** Whether one writer is appending as fast as it can. A seventh of its time would go to wake-ups. */
  #isLoneWriter(group: Waiting[], now: number): boolean {
    const { end, size } = this.#lastCommit;
    return group.length === 1 && size === 1 && this.#queues.size === 1 && now - end < BRIEF;
  }

  /** Answers every append of the group. Gives the error if the storage was unavailable. */
  async #commit(namespace: string, group: Waiting[]): Promise<FactlineError | undefined> {
    const appends = group.map(({ append }) => append);
    let result: GroupResult;
    try {
      result = await this.#context.storage.events.append(namespace, appends);
    } catch (error) {
      const outage = hasReason(error, "STORAGE_UNAVAILABLE") ? error : undefined;
      if (outage || group.length === 1) this.#fail(group, error);
      // The statement was rolled back for something in one append, which must not fail the others.
      else for (const waiting of group) await this.#commit(namespace, [waiting]);
      return outage;
    }
    this.#onCommit(namespace, appends, result);
    this.#answer(group, result);
    return undefined;
  }

  #answer(group: Waiting[], { outcomes }: GroupResult): void {
    const { monitor } = this.#context;
    const now = performance.now();
    let events = 0;
    let conflicts = 0;
    outcomes.forEach((outcome, index) => {
      const { bytes, since, resolve, reject } = group[index] as Waiting;
      this.#bytes -= bytes;
      monitor.appended(now - since);
      if (outcome instanceof FactlineError) {
        if (outcome.reason === "WRONG_EXPECTED_VERSION" || outcome.reason === "CONDITION_FAILED") conflicts++;
        reject(outcome);
        return;
      }
      if (!outcome.duplicate) for (const { eventCount } of outcome.streams) events += eventCount;
      resolve(outcome);
    });
    monitor.committed(group.length, events, conflicts);
  }

  #fail(group: Waiting[], error: unknown): void {
    for (const { bytes, reject } of group) {
      this.#bytes -= bytes;
      reject(error);
    }
  }
}

function takeGroup(queue: Waiting[], most: number): Waiting[] {
  let bytes = 0;
  const end = queue.findIndex((waiting) => {
    bytes += waiting.bytes;
    return bytes > GROUP_BYTES;
  });
  return queue.splice(0, end === -1 ? most : Math.max(1, Math.min(end, most)));
}
