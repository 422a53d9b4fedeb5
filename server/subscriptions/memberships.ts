import { FactlineError } from "../../sdk/errors/factline-error.js";
import { type Context, describeFailure } from "../context.js";
import type { Events } from "../events/index.js";
import { Job } from "./job.js";
import { Lease } from "./lease.js";
import { Membership } from "./membership.js";
import { addressOf, fromNotice } from "./signals.js";

/** How often all revisions are read, in one statement, in case a notice was lost. */
const POLL = { withNotices: 2000, withoutNotices: 250 };
/** The bytes of events read ahead for one subscription, and for all together. */
const BUDGET = { each: 4 * 1024 * 1024, all: 32 * 1024 * 1024 };

/** For simulations, which need small buffers and ids that repeat with the seed. */
export interface Tuning {
  readAhead?: number;
  newLeaseId?: () => string;
}

const shuttingDown = (): FactlineError =>
  new FactlineError("SHUTTING_DOWN", "The server is stopping. Subscribe again, or on another server.");

/** The subscriptions that have consumers on this server. Without any, it keeps no timer and does no work. */
export class Memberships {
  readonly #context: Context;
  readonly #events: Events;
  readonly #readAhead: number;
  readonly #all = new Map<string, Membership>();
  readonly #byNamespace = new Map<string, Set<Membership>>();
  readonly #watchers = new Map<string, Set<(stored: boolean) => void>>();
  readonly #lease: Lease;
  readonly #poll: Job;
  readonly #stopListening: (() => void)[];
  #cancelPoll: (() => void) | undefined;
  #closed = false;

  constructor(context: Context, events: Events, { readAhead = BUDGET.each, newLeaseId }: Tuning) {
    this.#context = context;
    this.#events = events;
    this.#readAhead = readAhead;
    const each = (visit: (membership: Membership) => void): void => this.#all.forEach(visit);
    this.#lease = new Lease(
      context,
      { lost: () => each((one) => one.startOver()), renewed: (leases) => each((one) => one.leaseRenewed(leases)) },
      newLeaseId,
    );
    this.#poll = new Job(context, "look for changed subscriptions", () => this.#readRevisions());
    const { notices } = context.storage;
    this.#stopListening = [
      notices.listen("subscriptions", (notice) => {
        const { signal, name } = fromNotice(notice);
        const membership = this.find(notice.namespace, name);
        if (signal === "awaited") return membership?.hurry();
        membership?.announce(notice.value);
        this.#tell(addressOf(notice.namespace, name), true);
      }),
      notices.listen("events", ({ namespace, value }) => {
        for (const { engine } of this.in(namespace)) engine?.erasures.notice(value);
      }),
    ];
  }

  find(namespace: string, name: string): Membership | undefined {
    return this.#all.get(addressOf(namespace, name));
  }

  in(namespace: string): Iterable<Membership> {
    return this.#byNamespace.get(namespace) ?? [];
  }

  open(namespace: string, name: string): Membership {
    if (this.#closed) throw shuttingDown();
    const address = addressOf(namespace, name);
    const existing = this.#all.get(address);
    if (existing) return existing;
    const neighbours = this.#byNamespace.get(namespace) ?? new Set();
    const membership: Membership = new Membership(this.#context, {
      namespace,
      name,
      events: this.#events,
      lease: this.#lease,
      budget: () => Math.min(this.#readAhead, BUDGET.all / this.#all.size),
      count: () => this.#all.size,
      onProgress: () => this.#tell(address, false),
      onIdle: () => {
        this.#all.delete(address);
        neighbours.delete(membership);
        if (neighbours.size === 0) this.#byNamespace.delete(namespace);
        if (this.#all.size > 0) return;
        this.#lease.neglect();
        this.#cancelPoll?.();
      },
    });
    this.#all.set(address, membership);
    this.#byNamespace.set(namespace, neighbours.add(membership));
    if (this.#all.size === 1) this.#schedulePoll();
    return membership;
  }

  /** Calls `watcher` when a subscription has progressed here, or has been stored. The returned function stops that. */
  watch(namespace: string, name: string, watcher: (stored: boolean) => void): () => void {
    const address = addressOf(namespace, name);
    const watchers = this.#watchers.get(address) ?? new Set();
    this.#watchers.set(address, watchers.add(watcher));
    return () => {
      watchers.delete(watcher);
      if (watchers.size === 0) this.#watchers.delete(address);
    };
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#poll.stop();
    this.#cancelPoll?.();
    for (const stop of this.#stopListening) stop();
    const warn = (error: unknown): void =>
      this.#context.logger.warn(describeFailure(error), "could not hand over subscriptions; some events will repeat");
    await Promise.all([...this.#all.values()].map((membership) => membership.close(shuttingDown()).catch(warn)));
    await this.#lease.end().catch(warn);
  }

  #tell(address: string, stored: boolean): void {
    for (const watcher of this.#watchers.get(address) ?? []) watcher(stored);
  }

  #schedulePoll(): void {
    const { clock, storage } = this.#context;
    this.#cancelPoll?.();
    if (this.#all.size === 0 || this.#closed) return;
    const delay = storage.notices.reliable ? POLL.withNotices : POLL.withoutNotices;
    this.#cancelPoll = clock.after(delay, () => this.#poll.request());
  }

  async #readRevisions(): Promise<void> {
    const all = [...this.#all.values()];
    if (all.length === 0) return;
    const revisions = await this.#context.storage.subscriptions.revisions(all);
    for (const [index, membership] of all.entries()) membership.announce(revisions[index]);
    this.#schedulePoll();
  }
}
