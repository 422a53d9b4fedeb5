import type { Context } from "../context.js";
import type { Tail } from "../events/tail.js";
import { type Filter, matches } from "../storage/filter.js";
import type { Partition } from "../storage/subscription-storage.js";
import type { Backlog } from "./backlog.js";
import type { Erasures } from "./erasures.js";
import { Job } from "./job.js";
import { filtersFor, keyOf, slotOf } from "./keys.js";
import type { Lane } from "./lane.js";

/** The scan waits while a server has this many held keys of one subscription, each of which costs memory. */
const MOST_HELD_KEYS = 100_000;
/** Reading waits while this many holds are to be stored, which bounds a commit. */
const MOST_CHANGES = 2000;
/** How many keys catch up in one read. */
const KEYS_PER_READ = 64;
/** How long busy keys may keep the read-ahead full while a consumer has room for other keys. */
const PATIENCE = 200;

export interface FeederSettings {
  tail: Tail;
  backlog: Backlog;
  erasures: Erasures;
  definition(): { filters: readonly Filter[]; partition: Partition };
  /** How many bytes of events may be read ahead. */
  budget(): number;
  onFed(): void;
}

/** Fills a backlog from the log: one scan for all its slots, and reads of their own for keys that are behind. */
export class Feeder {
  readonly #context: Context;
  readonly #settings: FeederSettings;
  readonly #job: Job;
  #cancelSpill: (() => void) | undefined;

  constructor(context: Context, settings: FeederSettings) {
    this.#context = context;
    this.#settings = settings;
    this.#job = new Job(context, "read a subscription's events", async () => {
      // One at a time: a key rejoins the scan at the scan's position, which must hold still meanwhile.
      await this.#catchUp();
      await this.#scan();
    });
  }

  /** Every slot is scanned up to here. Infinite when there is none. */
  get scanned(): number {
    let lowest = Number.POSITIVE_INFINITY;
    for (const { scanned } of this.#settings.backlog.slots.values()) if (scanned < lowest) lowest = scanned;
    return lowest;
  }

  /** True while it waits for holds to be stored. */
  get congested(): boolean {
    return this.#settings.backlog.changed.size >= MOST_CHANGES;
  }

  /** Reads on if there is room. `starved` says that a consumer could take events of keys that are not busy. */
  feed(starved: boolean): void {
    const { backlog, tail, budget, definition } = this.#settings;
    const unscanned = this.scanned < tail.head;
    if (!unscanned && backlog.hungry.size === 0) return;
    this.#job.request();
    if (!starved || backlog.unsentBytes < budget() || definition().partition.by === "none") return;
    this.#cancelSpill ??= this.#context.clock.after(PATIENCE, () => this.#spill());
  }

  stop(): void {
    this.#job.stop();
    this.#cancelSpill?.();
  }

  get #pageSize(): number {
    return Math.max(32, Math.floor(this.#settings.budget() / 8192));
  }

  async #scan(): Promise<void> {
    const { backlog, tail, erasures, budget, definition, onFed } = this.#settings;
    const after = this.scanned;
    if (after >= tail.head || this.congested) return;
    if (backlog.unsentBytes >= budget() || backlog.heldKeys >= MOST_HELD_KEYS) return;
    this.#cancelSpill?.();
    this.#cancelSpill = undefined;
    const { filters, partition } = definition();
    const slots = new Map(backlog.slots);
    await erasures.guard(
      () => tail.read(filters, after, this.#pageSize),
      ({ events, scanned }, kept) => {
        for (const [index, slot] of slots) if (backlog.slots.get(index) !== slot) slots.delete(index);
        for (const event of events) {
          const key = keyOf(partition, event);
          const slot = slots.get(slotOf(key));
          if (slot && event.position > slot.scanned && kept(event)) backlog.add(key, slot, event);
        }
        for (const slot of slots.values()) slot.scanned = Math.max(slot.scanned, scanned);
      },
    );
    onFed();
  }

  async #catchUp(): Promise<void> {
    const { backlog, tail, erasures, budget, definition, onFed } = this.#settings;
    // Twice the scan's budget, so that a full read-ahead does not starve the keys that are behind.
    if (backlog.hungry.size === 0 || backlog.unsentBytes >= 2 * budget() || this.congested) return;
    const lanes = new Map<string, Lane>();
    let after: number | undefined;
    let high = 0;
    for (const lane of backlog.hungry) {
      const seen = (lane.behind as number) - 1;
      const { scanned, draining } = lane.slot;
      if (draining || seen > scanned || (seen < scanned && seen >= tail.head) || seen < (after ?? 0)) continue;
      after ??= seen;
      high = Math.max(high, Math.min(scanned, tail.head));
      if (lanes.set(lane.key, lane).size === KEYS_PER_READ) break;
    }
    if (after === undefined) return;
    const { filters, partition } = definition();
    await erasures.guard(
      () => tail.read(filtersFor(partition, [...lanes.keys()]) ?? filters, after, this.#pageSize, high),
      ({ events, scanned }, kept) => {
        for (const [key, lane] of lanes) if (backlog.lanes.get(key) !== lane) lanes.delete(key);
        for (const event of events) {
          const lane = lanes.get(keyOf(partition, event));
          if (!lane || event.position < (lane.behind as number) || event.position > lane.slot.scanned) continue;
          if (matches(filters, event) && kept(event)) backlog.push(lane, event);
        }
        for (const lane of lanes.values()) backlog.caughtUp(lane, Math.max(lane.behind as number, scanned + 1));
      },
    );
    onFed();
  }

  /** Sends the busy keys with the longest queues back to the log, so that the scan can reach other keys. */
  #spill(): void {
    const { backlog, budget, onFed } = this.#settings;
    this.#cancelSpill = undefined;
    const busy = [...backlog.lanes.values()].filter(({ inFlight, unsent }) => inFlight > 0 && unsent);
    const queues = busy.map((lane) => {
      let bytes = 0;
      for (let entry = lane.unsent; entry; entry = entry.next) bytes += entry.size;
      return { lane, bytes };
    });
    for (const { lane } of queues.sort((a, b) => b.bytes - a.bytes)) {
      if (backlog.unsentBytes < budget() / 2) break;
      backlog.spill(lane);
    }
    onFed();
  }
}
