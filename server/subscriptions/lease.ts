import { randomUUID } from "node:crypto";
import type { Context } from "../context.js";
import { Job } from "./job.js";

/** A dead server's slots are taken over within `SPAN + RENEW_EVERY`. */
const SPAN = 6000;
const RENEW_EVERY = 2000;
/** A server stops delivering this long before its lease could run out. */
const MARGIN = 500;

export interface LeaseListener {
  /** The lease was ended by another server, so every slot held under it is lost. */
  lost(): void;
  renewed(leases: readonly string[]): void;
}

/** This server's right to the slots that name it, in all subscriptions. */
export class Lease {
  readonly #context: Context;
  readonly #listener: LeaseListener;
  readonly #newId: () => string;
  readonly #job: Job;
  #id: string | undefined;
  #renewedAt = Number.NEGATIVE_INFINITY;
  #kept = false;
  #cancelRenewal: (() => void) | undefined;

  constructor(context: Context, listener: LeaseListener, newId: () => string = randomUUID) {
    this.#context = context;
    this.#listener = listener;
    this.#newId = newId;
    this.#job = new Job(context, "renew the lease on subscriptions", () => this.#renew());
  }

  /** Unset until there is a lease. */
  get id(): string | undefined {
    return this.#id;
  }

  /** Whether it is sure to hold now. A server that was frozen finds that it is not, and renews it. */
  check(): boolean {
    const age = this.#context.clock.now() - this.#renewedAt;
    if (age >= 0 && age < SPAN - MARGIN) return true;
    if (this.#kept) this.#job.request();
    return false;
  }

  /** Renews it now, and from now on. */
  keep(): Promise<void> {
    this.#kept = true;
    return this.#job.run();
  }

  /** Lets it run out. */
  neglect(): void {
    this.#kept = false;
    this.#renewedAt = Number.NEGATIVE_INFINITY;
    this.#cancelRenewal?.();
  }

  async end(): Promise<void> {
    this.neglect();
    this.#job.stop();
    if (this.#id) await this.#context.storage.subscriptions.endLease(this.#id);
  }

  async #renew(): Promise<void> {
    if (!this.#kept) return;
    const { clock, storage } = this.#context;
    const startedAt = clock.now();
    const id = this.#id ?? this.#newId();
    const leases = await storage.subscriptions.renewLease(id, SPAN, this.#id === undefined);
    if (!leases.includes(id)) {
      this.#id = undefined;
      this.#renewedAt = Number.NEGATIVE_INFINITY;
      this.#listener.lost();
      return this.#renew();
    }
    this.#id = id;
    if (!this.#kept) return;
    this.#renewedAt = startedAt;
    this.#cancelRenewal?.();
    this.#cancelRenewal = clock.after(RENEW_EVERY, () => this.#job.request());
    this.#listener.renewed(leases);
  }
}
