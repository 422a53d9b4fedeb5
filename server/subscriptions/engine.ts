import type { Context } from "../context.js";
import type { Tail } from "../events/tail.js";
import type { RecordedEvent } from "../storage/event.js";
import { matches } from "../storage/filter.js";
import { checkpointOf } from "../storage/subscription-state.js";
import type { HoldQuery, SlotState, StoredHold, StoredSubscription } from "../storage/subscription-storage.js";
import { Backlog } from "./backlog.js";
import type { Consumer, Standing } from "./consumer.js";
import { type Change, Dispatcher } from "./dispatcher.js";
import { Erasures } from "./erasures.js";
import { Feeder } from "./feeder.js";
import { keyOf, slotOf } from "./keys.js";
import type { Slot } from "./lane.js";
import type { Lease } from "./lease.js";
import type { Plan } from "./sharing.js";
import { readSparse } from "./sparse-read.js";

const HOLDS_PER_READ = 1000;

export interface EngineSettings {
  namespace: string;
  tail: Tail;
  lease: Lease;
  budget(): number;
  /** There is something to store. `scan` is only a further scan, which costs nothing to lose. */
  onChange(change: Exclude<Change, "none"> | "scan"): void;
  /** The database has lost commits, as in a failover to a standby that lagged, and will use their positions again. */
  onRollback(): void;
}

/** Runs the slots that a stored subscription gives to this server: log to backlog to consumers. */
export class Engine {
  readonly backlog: Backlog;
  readonly dispatcher: Dispatcher;
  readonly erasures: Erasures;
  readonly #context: Context;
  readonly #settings: EngineSettings;
  readonly #feeder: Feeder;
  readonly #stopFollowing: () => void;
  #stored: StoredSubscription | undefined;
  #complete = false;
  /** The `releases` as of which the holds were read. Unset when an erasure calls for reading them again. */
  #releases: number | undefined;
  #turnQueued = false;
  #stopped = false;

  constructor(context: Context, settings: EngineSettings) {
    const { tail, budget, onChange } = settings;
    this.#context = context;
    this.#settings = settings;
    const changed = (change: Change | "scan"): void => {
      if (change !== "none") onChange(change);
      this.poke();
    };
    const backlog = new Backlog(context.clock, () => changed("progress"));
    this.backlog = backlog;
    this.dispatcher = new Dispatcher(backlog, context.clock, changed);
    this.erasures = new Erasures(context, tail, {
      holdsEvents: () => backlog.lanes.size > 0,
      erased: (streams) => {
        backlog.erase(streams);
        this.#releases = undefined;
        changed(backlog.heldKeys > 0 ? "urgent" : "progress");
      },
      checked: () => this.#turn(true),
    });
    this.#feeder = new Feeder(context, {
      tail,
      backlog,
      budget,
      erasures: this.erasures,
      definition: () => {
        const { filters, state } = this.#stored as StoredSubscription;
        return { filters, partition: state.partition };
      },
      onFed: () => changed(this.#feeder.congested ? "urgent" : backlog.changed.size > 0 ? "progress" : "scan"),
    });
    let { head } = tail;
    this.#stopFollowing = tail.onAdvance(() => {
      if (tail.head < head) settings.onRollback();
      head = tail.head;
      this.erasures.notice();
      this.poke();
    });
  }

  /** Looks for something to do, once the caller and whatever came with it are through. */
  poke(): void {
    if (this.#turnQueued) return;
    this.#turnQueued = true;
    queueMicrotask(() => {
      this.#turnQueued = false;
      this.#turn(this.erasures.current);
    });
  }

  /** Lets go of the slots that `stored` does not give to this server as it has them. With none, of all. */
  follow(stored: StoredSubscription | undefined): void {
    const [before, now] = [this.#stored?.state, stored?.state];
    const anew = !now || now.id !== before?.id || now.generation !== before.generation || now.digest !== before.digest;
    const { id } = this.#settings.lease;
    const lost = [...this.backlog.slots.values()].filter(({ index }) => anew || now.slots[index]?.owner !== id);
    this.#stored = stored;
    if (anew) this.backlog.progressed = this.#complete = false;
    if (lost.length === 0) return;
    const slots = new Set(lost);
    this.dispatcher.recall(slots);
    this.backlog.dropSlots(slots);
    this.poke();
  }

  drain(draining: ReadonlySet<number>): void {
    for (const slot of this.backlog.slots.values()) slot.draining ||= draining.has(slot.index);
  }

  /** Starts on the slots that are new to this server, and takes in what operators and erasures did to its holds. */
  async takeUp(stored: StoredSubscription, lease: string, { draining, complete }: Plan): Promise<void> {
    const { backlog } = this;
    const resumed = [...backlog.slots.values()].filter((slot) => slot.draining && !draining.has(slot.index));
    for (const slot of resumed) slot.draining = false;
    if (resumed.length > 0) for (const lane of backlog.lanes.values()) backlog.review(lane);

    if (this.#releases !== stored.releases) await this.#unblock(stored);
    const { slots } = stored.state;
    const gained = [...slots.keys()].filter((index) => slots[index]?.owner === lease && !backlog.slots.has(index));
    if (gained.length > 0) await this.#adopt(stored, gained);
    this.#complete = complete;
    this.poke();
  }

  /** Whether the event is handled, or nothing when another server would know better. */
  isHandled(key: string, position: number): boolean | undefined {
    const slot = this.backlog.slots.get(slotOf(key));
    if (!slot) return undefined;
    return position <= slot.scanned && position < (this.backlog.lanes.get(key)?.lowest ?? Number.POSITIVE_INFINITY);
  }

  stop(): void {
    this.follow(undefined);
    this.#stopped = true;
    this.#stopFollowing();
    this.#feeder.stop();
    this.erasures.stop();
  }

  #turn(mayDeliver: boolean): void {
    if (this.#stopped) return;
    if (this.#stored && this.backlog.slots.size > 0) {
      const delivering = mayDeliver && this.#settings.lease.check();
      this.#feeder.feed(delivering && this.dispatcher.deliver(this.#stored.state.digest));
    }
    this.dispatcher.sendHeartbeats((consumer) => this.#standingOf(consumer));
  }

  #standingOf({ digest }: Consumer): Standing {
    const { slots, unsentBytes, hungry } = this.backlog;
    const state = this.#stored?.state;
    if (!state) return { caughtUp: false, position: 0 };
    const { scanned } = this.#feeder;
    const drained = scanned >= this.#settings.tail.head && unsentBytes === 0 && hungry.size === 0;
    return {
      caughtUp: this.#complete && digest === state.digest && drained,
      position: slots.size > 0 ? scanned : checkpointOf(state),
    };
  }

  async #adopt(stored: StoredSubscription, indexes: number[]): Promise<void> {
    const { backlog } = this;
    const { name, filters, state, revision } = stored;
    const progressOf = (index: number): SlotState => state.slots[index] as SlotState;
    const read = async (): Promise<[StoredHold[], RecordedEvent[]]> => {
      const positions = indexes.flatMap((index) => progressOf(index).pending).sort((a, b) => a - b);
      const pending: RecordedEvent[] = [];
      for await (const page of readSparse(this.#context.storage.events, this.#settings.namespace, positions)) {
        pending.push(...page);
      }
      return [await this.#readHolds(name, "all", indexes), pending];
    };
    await this.erasures.guard(read, ([holds, pending], kept) => {
      if (this.#stored !== stored) return;
      this.dispatcher.raiseEpoch(revision * 2 ** 16);
      for (const index of indexes) backlog.addSlot(index, progressOf(index));
      for (const hold of holds) backlog.restore(hold);
      for (const event of pending) {
        const key = keyOf(state.partition, event);
        const index = slotOf(key);
        if (!indexes.includes(index) || !matches(filters, event) || !kept(event)) continue;
        backlog.add(key, backlog.slots.get(index) as Slot, event);
      }
      if (this.#releases === undefined) this.#settings.onChange("urgent");
    });
  }

  async #unblock({ name, releases }: StoredSubscription): Promise<void> {
    const { lanes, slots, heldKeys } = this.backlog;
    this.#releases = releases;
    if (heldKeys === 0) return;
    try {
      for (const hold of await this.#readHolds(name, "unblocked", [...slots.keys()])) {
        const lane = lanes.get(hold.key);
        if (!lane?.resting || lane.first) continue;
        // A hold that has changed here is newer than the stored one, unless the event that both wait on is gone.
        const released = Boolean(lane.failure?.parkedAt) && !this.backlog.changed.has(hold.key);
        if (released || (hold.erased && hold.position === lane.behind)) this.backlog.restore(hold);
      }
    } catch (error) {
      this.#releases = undefined;
      throw error;
    }
  }

  async #readHolds(name: string, which: HoldQuery["which"], slots: number[]): Promise<StoredHold[]> {
    const holds: StoredHold[] = [];
    while (true) {
      const query = { which, slots, after: holds.at(-1)?.key, limit: HOLDS_PER_READ };
      const page = await this.#context.storage.subscriptions.holds(this.#settings.namespace, name, query);
      for (const hold of page) holds.push({ ...hold, error: "" });
      if (page.length < HOLDS_PER_READ) return holds;
    }
  }
}
