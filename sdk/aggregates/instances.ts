import { AsyncResource } from "node:async_hooks";
import { LRUCache } from "lru-cache";
import type { Store } from "../client/store.js";
import { quote } from "../errors/fields.js";
import { DispatchError } from "../messages/dispatch-error.js";
import type { Logger } from "../messages/log.js";
import type { Clock } from "../time/clock.js";
import { toMillis } from "../time/span.js";
import type { Stay } from "./lifespan.js";
import type { Model } from "./model.js";
import { type Instance, recordSnapshot } from "./replay.js";

/** How many commands may wait for one stream. */
const LONGEST_QUEUE = 100_000;
/** How often instances that have idled out are dropped from memory, in milliseconds. */
const SWEEP = 10_000;

type Turn = () => Promise<void>;

/** An app's cached instances, and the queue of commands for each stream. */
export class Instances {
  readonly #cache: LRUCache<string, Instance>;
  readonly #queues = new Map<string, Turn[]>();
  readonly #snapshots = new Set<Promise<void>>();
  readonly #store: Store;
  readonly #clock: Clock;
  readonly #logger: Logger;
  #sweeper: NodeJS.Timeout | undefined;

  constructor(store: Store, clock: Clock, logger: Logger, size: number) {
    this.#cache = new LRUCache({ max: size });
    this.#store = store;
    this.#clock = clock;
    this.#logger = logger;
  }

  /** Runs `turn`, which never rejects, after those that came before it for that stream. */
  enqueue(stream: string, turn: Turn): void {
    const queue = this.#queues.get(stream);
    if (!queue) void this.#drain(stream, turn);
    else if (queue.length < LONGEST_QUEUE) queue.push(inOwnContext(turn));
    else throw new DispatchError("OVERLOADED", `Too many commands wait for ${quote(stream)}.`, { transient: true });
  }

  async #drain(stream: string, first: Turn): Promise<void> {
    const queue: Turn[] = [];
    this.#queues.set(stream, queue);
    await first();
    while (queue.length > 0) for (const turn of queue.splice(0)) await turn();
    this.#queues.delete(stream);
  }

  get(model: Model, stream: string): Instance | undefined {
    const instance = this.#cache.get(keyOf(model, stream));
    if (instance?.model !== model) return undefined;
    return instance.idleAt === Number.POSITIVE_INFINITY || instance.idleAt > this.#clock.now() ? instance : undefined;
  }

  drop(model: Model, stream: string): void {
    this.#cache.delete(keyOf(model, stream));
  }

  /** Keeps or unloads an instance after a command, and takes a snapshot if one is due. It never throws. */
  release(instance: Instance, cached: boolean, ask: () => Stay | undefined): void {
    const { model, stream, version, snapshotted } = instance;
    try {
      const stay = ask() ?? "forever";
      const every = stay === "hibernate" ? 1 : (model.snapshots?.every ?? Number.POSITIVE_INFINITY);
      if (version - snapshotted >= every) this.#snapshot(instance);
      if (stay === "hibernate" || stay === "stop") {
        this.drop(model, stream);
        return;
      }
      instance.idleAt = stay === "forever" ? Number.POSITIVE_INFINITY : this.#clock.now() + toMillis(stay, "lifespan");
      if (stay !== "forever") this.#sweeper ??= setInterval(() => this.#sweep(), SWEEP).unref();
      if (!cached) this.#cache.set(keyOf(model, stream), instance);
    } catch (err) {
      this.drop(model, stream);
      this.#logger.error({ stream, err }, "A lifespan failed, so the instance was unloaded.");
    }
  }

  #snapshot(instance: Instance): void {
    instance.snapshotted = instance.version;
    const writing: Promise<void> = recordSnapshot(this.#store, instance)
      .catch((err) => this.#logger.warn({ stream: instance.stream, err }, "A snapshot could not be stored."))
      .finally(() => this.#snapshots.delete(writing));
    this.#snapshots.add(writing);
  }

  #sweep(): void {
    const now = this.#clock.now();
    for (const [key, { idleAt }] of [...this.#cache.entries()]) if (idleAt <= now) this.#cache.delete(key);
  }

  async close(): Promise<void> {
    clearInterval(this.#sweeper);
    this.#cache.clear();
    await Promise.all(this.#snapshots);
  }
}

/** A turn that waits would otherwise run in the async context, and so the trace, of the caller before it. */
function inOwnContext(turn: Turn): Turn {
  const resource = new AsyncResource("factline.command");
  return () => resource.runInAsyncScope(turn);
}

function keyOf(model: Model, stream: string): string {
  return `${model.kind}\0${stream}`;
}
