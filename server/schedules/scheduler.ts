import { setImmediate } from "node:timers/promises";
import { type Context, describeFailure } from "../context.js";
import { fire } from "./fire.js";
import { BATCH, plan } from "./plan.js";

/** How often all namespaces are looked over: for lost notices, dead servers and steps of the clock. */
const SURVEY = { withNotices: 1000, withoutNotices: 200 };
/** A namespace gets a timer when something in it is due this soon. Until then the survey stands in. */
const HORIZON = 3000;
/** The most namespaces that have a timer or wait for a turn. The survey finds the others, soonest first. */
const MOST_NAMESPACES = 10_000;
/** Namespaces that fire at once. The other write connections stay free for appends. */
const WORKERS = 2;
/** After losing a whole batch to another server, stand back: both would queue for the lock ahead of appends. */
const STAND_BACK = 40;
const AFTER_FAILURE = 250;

/** Fires what is due, in every namespace. Servers do not coordinate: the storage lets each step happen once. */
export class Scheduler {
  readonly #context: Context;
  readonly #timers = new Map<string, { dueAt: number; cancel(): void }>();
  /** Namespaces waiting for a turn of one batch, first come first. */
  readonly #ready = new Set<string>();
  readonly #turns = new Map<string, Promise<void>>();
  readonly #stopListening: () => void;
  #surveying: Promise<void>;
  #cancelSurvey: (() => void) | undefined;
  /** The storage's clock minus this server's. */
  #skew = 0;
  /** Since when the storage has answered, by its own clock. */
  #upSince: number | undefined;
  #failing = false;
  #closed = false;

  constructor(context: Context) {
    this.#context = context;
    this.#stopListening = context.storage.notices.listen("schedules", ({ namespace }) => this.#wake(namespace));
    this.#surveying = this.#survey();
  }

  /** The storage's time, as well as it is known here without asking. */
  now(): number {
    return Math.floor(this.#context.clock.now() + this.#skew);
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#stopListening();
    this.#cancelSurvey?.();
    for (const { cancel } of this.#timers.values()) cancel();
    await Promise.all([this.#surveying, ...this.#turns.values()]);
  }

  async #survey(): Promise<void> {
    const { storage, clock } = this.#context;
    try {
      const { now, namespaces } = await storage.schedules.upcoming(HORIZON, MOST_NAMESPACES);
      this.#heard(now);
      for (const { namespace, nextAt } of namespaces) {
        if (nextAt <= now) this.#wake(namespace);
        else if (nextAt < (this.#timers.get(namespace)?.dueAt ?? Number.POSITIVE_INFINITY))
          this.#wakeIn(namespace, nextAt - now);
      }
    } catch (error) {
      this.#upSince = undefined;
      this.#failed(error);
    }
    if (this.#closed) return;
    this.#cancelSurvey = clock.after(storage.notices.reliable ? SURVEY.withNotices : SURVEY.withoutNotices, () => {
      this.#surveying = this.#survey();
    });
  }

  #wakeIn(namespace: string, delay: number): void {
    this.#timers.get(namespace)?.cancel();
    this.#timers.delete(namespace);
    if (this.#closed || delay > HORIZON || this.#timers.size >= MOST_NAMESPACES) return;
    const cancel = this.#context.clock.after(delay, () => {
      this.#timers.delete(namespace);
      this.#wake(namespace);
    });
    this.#timers.set(namespace, { dueAt: this.now() + delay, cancel });
  }

  #wake(namespace: string): void {
    if (this.#ready.size < MOST_NAMESPACES) this.#ready.add(namespace);
    this.#startTurns();
  }

  #startTurns(): void {
    for (const namespace of this.#ready) {
      if (this.#closed || this.#turns.size >= WORKERS) return;
      if (this.#turns.has(namespace)) continue;
      this.#ready.delete(namespace);
      const turn = this.#takeTurn(namespace).finally(() => {
        this.#turns.delete(namespace);
        this.#startTurns();
      });
      this.#turns.set(namespace, turn);
    }
  }

  async #takeTurn(namespace: string): Promise<void> {
    try {
      const { now, schedules, later } = await this.#context.storage.schedules.due(namespace, undefined, BATCH.steps);
      this.#heard(now);
      if (schedules.length === 0) return this.#wakeIn(namespace, (later ?? Number.POSITIVE_INFINITY) - now);
      const steps = plan(schedules, { until: now, upSince: this.#upSince });
      const { taken } = await fire(this.#context, namespace, steps, false);
      const full = steps.length === BATCH.steps;
      if (taken === 0 && full) return this.#wakeIn(namespace, STAND_BACK);
      // The memory storage never waits, so a long burst would keep every socket waiting.
      if (full) await setImmediate();
      this.#ready.add(namespace);
    } catch (error) {
      this.#failed(error);
      this.#wakeIn(namespace, AFTER_FAILURE);
    }
  }

  #heard(now: number): void {
    this.#skew = now - this.#context.clock.now();
    this.#upSince = Math.min(this.#upSince ?? now, now);
    this.#failing = false;
  }

  #failed(error: unknown): void {
    if (!this.#failing) this.#context.logger.warn(describeFailure(error), "schedules cannot fire; trying again");
    this.#failing = true;
  }
}
