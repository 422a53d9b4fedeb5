import assert from "node:assert";
import { setImmediate } from "node:timers/promises";
import { inspect } from "node:util";
import { startInProcess } from "../../server/in-process.js";
import type { Routed } from "../aggregates/model.js";
import { assembleApp } from "../app/app.js";
import type { App, AppDefinition } from "../app/app-types.js";
import { headOf } from "../app/scheduled-commands.js";
import type { RecordedEvent } from "../client/events.js";
import { createStore } from "../client/store.js";
import { invalidField } from "../errors/fields.js";
import type { AnyEvent } from "../messages/event.js";
import { type DataOf, SPEC } from "../messages/message.js";
import { EventReader } from "../messages/reader.js";
import { Activity } from "../routing/activity.js";
import { sleep, systemClock } from "../time/clock.js";
import { type Span, toMillis } from "../time/span.js";
import { DEFAULT_NAMESPACE } from "../wire/namespace.js";
import { VirtualClock } from "./virtual-clock.js";

export interface TestAppOptions<R extends Routed> extends AppDefinition<R> {
  /** Where the clock starts. Default: the present. */
  now?: Date;
}

export interface TestClock {
  now(): Date;
  /** Moves on by a span or to a time. Whatever falls due on the way runs at its own time, until all is quiet. */
  advance(by: Span | Date): Promise<void>;
}

export interface TestApp<R extends Routed = Routed> extends App<R> {
  readonly clock: TestClock;
  /** Resolves once no command or handler runs or is about to. What waits for the clock is left waiting. */
  settle(): Promise<void>;
  /** Gives the first such event, stored already or within `timeout` of real time (default: 1 s). */
  waitForEvent<E extends AnyEvent>(
    event: E,
    where?: (data: DataOf<E>) => boolean,
    options?: { timeout?: Span },
  ): Promise<RecordedEvent<DataOf<E>>>;
  /** Waits until all is quiet, and fails if there is such an event. */
  refuteEvent<E extends AnyEvent>(event: E, where?: (data: DataOf<E>) => boolean): Promise<void>;
}

/** With no socket and no real timer, an event reaches its handler within a few turns of the event loop. */
const QUIET_TURNS = 20;

/** A started app on a store of its own, in memory, with a virtual clock. `stop()` discards the store. */
export async function testApp<R extends Routed = never>({
  now: start,
  ...options
}: TestAppOptions<R> = {}): Promise<TestApp<R>> {
  const clock = new VirtualClock(start?.getTime() ?? Date.now());
  const server = startInProcess(clock);
  const settings = { namespace: DEFAULT_NAMESPACE, clock, retryFor: 1000, onClose() {} };
  const store = createStore({ ...settings, channel: server.channel });
  const activity = new Activity();
  let retries: number[] = [];
  const onRetry = (delay: number): void => void retries.push(clock.now() + delay);
  let lastFailure = "";
  const onFailure = (name: string, error: unknown): void => {
    lastFailure = `\nThe last failure, in ${name}: ${error instanceof Error ? error.message : inspect(error)}`;
  };
  const app = assembleApp({ ...options, store }, { clock, activity, onRetry, onFailure });

  async function settle(): Promise<void> {
    for (let seen = ""; ; ) {
      await activity.idle();
      const now = `${activity.begun} ${await headOf(store, undefined)}`;
      if (now === seen) return;
      seen = now;
      for (let turn = 0; turn < QUIET_TURNS; turn++) await setImmediate();
    }
  }

  /** The clock jumps from one due time to the next, so that a year costs no more than a minute. */
  async function nextStop(end: number): Promise<number> {
    retries = retries.filter((time) => time > clock.now());
    const next = retries.reduce((soonest, time) => Math.min(soonest, time), end);
    for await (const { nextAt, paused } of store.schedules.list({ dueBefore: new Date(next) })) {
      if (!paused && nextAt.getTime() > clock.now()) return nextAt.getTime();
    }
    return next;
  }

  async function advance(by: Span | Date): Promise<void> {
    const end = by instanceof Date ? by.getTime() : clock.now() + toMillis(by, "by");
    if (!(end >= clock.now() && Number.isFinite(end))) throw invalidField("by", "must be finite, and not go back");
    await settle();
    do {
      clock.set(await nextStop(end));
      await settle();
    } while (clock.now() < end);
  }

  async function allOf<E extends AnyEvent>(event: E): Promise<RecordedEvent<DataOf<E>>[]> {
    const reader = new EventReader([[event[SPEC], true]]);
    const found = await store.readAll({ filter: { types: reader.types } }).toArray();
    return found.map((one) => ({ ...one, type: event.type, data: reader.read(one)?.data as DataOf<E> }));
  }

  async function stop(given?: { timeout?: Span }): Promise<void> {
    await app.stop(given);
    await store.close();
    await server.close();
  }

  await app.start().catch(async (error) => {
    await stop();
    throw error;
  });
  const kit: TestApp = {
    ...app,
    stop,
    settle,
    clock: { now: () => new Date(clock.now()), advance },
    async waitForEvent(event, where = () => true, { timeout = "1s" } = {}) {
      const deadline = Date.now() + toMillis(timeout, "timeout");
      for (let last = false; ; await sleep(systemClock, 5)) {
        const all = await allOf(event);
        const match = all.find(({ data }) => where(data));
        if (match) return match;
        const others = (): string => inspect(all.map(({ data }) => data));
        if (last) assert.fail(`No such ${event.type} was stored. Those that were: ${others()}${lastFailure}`);
        last = Date.now() >= deadline;
      }
    },
    async refuteEvent(event, where = () => true) {
      await settle();
      const match = (await allOf(event)).find(({ data }) => where(data));
      if (match) assert.fail(`${event.type} was stored in ${match.stream}: ${inspect(match.data)}`);
    },
  };
  return kit as unknown as TestApp<R>;
}
