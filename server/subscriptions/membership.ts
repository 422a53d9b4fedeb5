import type { Context } from "../context.js";
import type { Events } from "../events/index.js";
import type { OpenTail } from "../events/tails.js";
import type { StoredSubscription, SubscriptionChange, SubscriptionState } from "../storage/subscription-storage.js";
import { choosePartition, initialState, toMember } from "./admission.js";
import type { Consumer } from "./consumer.js";
import { Engine } from "./engine.js";
import { Job } from "./job.js";
import { samePartition } from "./keys.js";
import type { Lease } from "./lease.js";
import { takeProgress } from "./progress.js";
import { subscriptionMismatch, subscriptionNotFound } from "./refusals.js";
import { share } from "./sharing.js";
import { toNotice } from "./signals.js";

/** How long a change may wait to be stored. Each store is an update of a row, so there are few. */
const STORE_WITHIN = { urgent: 0, failure: 50, progress: 400, scan: 2000 };
/** Any append moves the scan of every subscription. A server with many stores about this many of those a second. */
const SCANS_A_SECOND = 50;
/** For this long after another server said that it waits, progress is stored at once. */
const HURRY = 500;

export interface MembershipSettings {
  namespace: string;
  name: string;
  events: Events;
  lease: Lease;
  budget(): number;
  /** How many subscriptions this server takes part in. */
  count(): number;
  onProgress(): void;
  /** It has no consumer and owns nothing any more. */
  onIdle(): void;
}

/** What a consumer's call is told. */
export interface Caller {
  admitted(): void;
  expelled(error: unknown): void;
}

/** This server's part in one subscription. It keeps the stored subscription and the running one in step. */
export class Membership {
  readonly namespace: string;
  readonly name: string;
  /** Unset until the first consumer has joined. */
  engine: Engine | undefined;
  /** As last read or written. */
  stored: StoredSubscription | undefined;
  readonly #context: Context;
  readonly #settings: MembershipSettings;
  readonly #job: Job;
  readonly #callers = new Map<Consumer, Caller>();
  #tail: OpenTail | undefined;
  #stale = true;
  /** A commit may or may not have happened, or may yet. Only a later one settles that. */
  #uncertain = false;
  #unstored = false;
  #stopped = false;
  #hurryUntil = 0;
  #timer: { delay: number; cancel(): void } | undefined;

  constructor(context: Context, settings: MembershipSettings) {
    this.namespace = settings.namespace;
    this.name = settings.name;
    this.#context = context;
    this.#settings = settings;
    this.#job = new Job(context, "store a subscription's progress", () => this.#sync());
  }

  /** The namespace's head, as far as it is known here. */
  get head(): number {
    return this.#tail?.tail.head ?? 0;
  }

  join(consumer: Consumer, caller: Caller): void {
    this.#callers.set(consumer, caller);
    this.#stale = true;
    this.#job.run().catch((error) => {
      if (!this.engine?.dispatcher.consumers.has(consumer)) this.#expel(consumer, error);
    });
  }

  /** Resolves once the consumer's answers are stored. */
  leave(consumer: Consumer, crashed: boolean): Promise<void> {
    this.#callers.delete(consumer);
    this.engine?.dispatcher.remove(consumer, crashed);
    this.engine?.poke();
    return this.#job.run();
  }

  /** Resolves once the progress made so far is stored. */
  flush(): Promise<void> {
    return this.#job.run();
  }

  /** Learns that the storage holds `revision`, or with none, that it may have changed. */
  announce(revision?: number): void {
    if (revision !== undefined && revision === this.stored?.revision) return;
    this.#stale = true;
    this.#job.request();
  }

  hurry(): void {
    this.#hurryUntil = this.#context.clock.now() + HURRY;
    if (this.#unstored) this.#job.request();
  }

  /** Forgets all that it has in memory, and starts again from the storage. */
  startOver(): void {
    this.engine?.follow(undefined);
    this.announce();
  }

  leaseRenewed(leases: readonly string[]): void {
    const { members = {}, slots = [] } = this.stored?.state ?? {};
    const gone = (lease: string | undefined): boolean => lease !== undefined && !leases.includes(lease);
    if (Object.keys(members).some(gone) || slots.some(({ owner }) => gone(owner))) this.announce();
    this.engine?.poke();
  }

  /** Stores what it can, and lets go of everything. */
  async close(error: unknown): Promise<void> {
    for (const consumer of this.#callers.keys()) this.#expel(consumer, error);
    try {
      await this.#job.run();
    } finally {
      this.#stop();
    }
  }

  #stop(): void {
    this.#stopped = true;
    this.#job.stop();
    this.#timer?.cancel();
    this.engine?.stop();
    this.#tail?.release();
    this.#tail = undefined;
  }

  #expel(consumer: Consumer, error: unknown): void {
    this.#callers.get(consumer)?.expelled(error);
    this.#callers.delete(consumer);
    this.engine?.dispatcher.remove(consumer, false);
  }

  #changed(change: keyof typeof STORE_WITHIN): void {
    const { clock } = this.#context;
    this.#unstored = true;
    this.#settings.onProgress();
    const left = this.#hurryUntil - clock.now();
    const spread = change === "scan" ? (1000 * this.#settings.count()) / SCANS_A_SECOND : 0;
    const delay = Math.max(STORE_WITHIN[change], spread);
    if (delay === 0 || (change !== "scan" && ((left > 0 && left <= HURRY) || this.#canHandOver()))) {
      this.#job.request();
    } else if (!this.#timer || delay < this.#timer.delay) {
      this.#timer?.cancel();
      this.#timer = { delay, cancel: clock.after(delay, () => this.#job.request()) };
    }
  }

  #canHandOver(): boolean {
    for (const { draining, inFlight } of this.engine?.backlog.slots.values() ?? []) {
      if (draining && inFlight === 0) return true;
    }
    return false;
  }

  async #sync(): Promise<void> {
    try {
      if (this.#callers.size > 0 || this.stored || this.#uncertain) {
        const engine = this.engine ?? (await this.#start());
        while (!this.#stopped && !(await this.#attempt(engine))) this.#stale = true;
      }
    } catch (error) {
      this.#stale = true;
      throw error;
    }
    this.#settings.onProgress();
    const { id } = this.#settings.lease;
    if (this.#callers.size > 0 || (id && this.stored?.state.members[id]) || this.engine?.backlog.slots.size) return;
    this.#stop();
    this.#settings.onIdle();
  }

  async #start(): Promise<Engine> {
    const { namespace, events, lease, budget } = this.#settings;
    this.#tail = await events.openTail(namespace);
    const onChange = (change: keyof typeof STORE_WITHIN): void => this.#changed(change);
    const onRollback = (): void => this.startOver();
    this.engine = new Engine(this.#context, { namespace, tail: this.#tail.tail, lease, budget, onChange, onRollback });
    return this.engine;
  }

  /** Makes this server's move on the stored subscription. Gives false when it has to look again. */
  async #attempt(engine: Engine): Promise<boolean> {
    const { namespace, name, lease } = this.#settings;
    const { subscriptions, events, notices } = this.#context.storage;
    if (!lease.check()) await lease.keep();
    const { id } = lease;
    if (id === undefined) return false;
    if (this.#stale) await this.#load(engine);
    const before = this.stored;
    if (before && !before.leases.includes(id)) return lease.keep().then(() => false);

    const joining = [...this.#callers.keys()].filter((consumer) => !engine.dispatcher.consumers.has(consumer));
    const first = joining[0]?.options;
    let state: SubscriptionState;
    if (before) state = copyOf(before.state);
    else if (first) state = initialState(first, first.start === "now" ? await events.head(namespace) : first.start);
    else return true;
    if (lease.id !== id) return false;

    const clear = first !== undefined && choosePartition(state, first);
    if (clear) engine.follow(undefined);
    const fits = ({ options }: Consumer): boolean => samePartition(options.partition, state.partition);
    const consumers = [...engine.dispatcher.consumers, ...joining].filter(fits);
    const progress = takeProgress(engine.backlog);
    for (const [index, slot] of progress.slots) Object.assign(state.slots[index] as object, slot);
    if (engine.backlog.progressed) delete state.resetTo;
    this.#unstored = false;
    this.#timer?.cancel();
    this.#timer = undefined;

    const leases = before?.leases ?? [id];
    const plan = share(state, leases, {
      lease: id,
      member: toMember(consumers),
      digests: consumers.map(({ digest }) => digest),
      burdens: () => engine.dispatcher.burdens(),
    });
    engine.drain(plan.draining);
    const change: SubscriptionChange = { state, clear, put: progress.put, drop: progress.drop };
    if (state.digest !== before?.state.digest) {
      change.filters = consumers.find(({ digest }) => digest === state.digest)?.options.filters;
    }

    const holds = progress.put.length + progress.drop.length;
    if (!before || this.#uncertain || holds > 0 || JSON.stringify(state) !== JSON.stringify(before.state)) {
      this.#uncertain = true;
      let revision: number | undefined;
      try {
        revision = await subscriptions.commit(namespace, name, before?.revision ?? 0, change);
      } finally {
        progress.settle(revision !== undefined);
      }
      if (revision === undefined) return false;
      this.#uncertain = false;
      const filters = change.filters ?? before?.filters ?? [];
      this.stored = { name, revision, releases: before?.releases ?? 0, filters, state, leases };
      notices.send(toNotice("changed", namespace, name, revision));
    }
    if (lease.id !== id) return false;

    const stored = this.stored as StoredSubscription;
    engine.follow(stored);
    this.#admit(engine, joining, state);
    await engine.takeUp(stored, id, plan);
    // What was given up may be free for this server's other consumers, under other filters.
    if (state.slots.every(({ owner }) => owner === undefined) && plan.draining.size > 0) this.#job.request();
    return true;
  }

  async #load(engine: Engine): Promise<void> {
    this.#stale = false;
    const loaded = await this.#context.storage.subscriptions.load(this.namespace, this.name);
    if (loaded?.state.id !== this.stored?.state.id) {
      for (const consumer of engine.dispatcher.consumers) this.#expel(consumer, subscriptionNotFound(this.name));
    }
    if (loaded && this.stored && loaded.revision < this.stored.revision) engine.follow(undefined);
    this.stored = loaded;
    engine.follow(loaded);
  }

  #admit({ dispatcher }: Engine, joining: readonly Consumer[], { partition }: SubscriptionState): void {
    for (const consumer of [...dispatcher.consumers, ...joining]) {
      if (!samePartition(consumer.options.partition, partition)) {
        this.#expel(consumer, subscriptionMismatch(this.name, partition));
      } else if (this.#callers.has(consumer) && !dispatcher.consumers.has(consumer)) {
        dispatcher.add(consumer);
        this.#callers.get(consumer)?.admitted();
      }
    }
  }
}

/** Deep enough for all that a move changes. */
function copyOf(state: SubscriptionState): SubscriptionState {
  return { ...state, members: { ...state.members }, slots: state.slots.map((slot) => ({ ...slot })) };
}
