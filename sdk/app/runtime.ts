import { Instances } from "../aggregates/instances.js";
import type { RecordedEvent } from "../client/events.js";
import { invalidField, quote } from "../errors/fields.js";
import { checkOptions, type Known } from "../errors/options.js";
import type { EventSpec } from "../messages/event.js";
import type { Data } from "../messages/fields.js";
import { standardLogger } from "../messages/log.js";
import { type EventMessage, Message, SPEC } from "../messages/message.js";
import { EventReader } from "../messages/reader.js";
import type { Sender } from "../reactors/context.js";
import { checkCount } from "../reactors/following.js";
import type { Running, Subscriber } from "../reactors/subscriber.js";
import { type Duty, Worker, type Workplace } from "../reactors/worker.js";
import type { Activity } from "../routing/activity.js";
import { Followers } from "../routing/consistency.js";
import { DEFAULTS } from "../routing/dispatch-types.js";
import { Dispatcher, type DispatcherSettings } from "../routing/dispatcher.js";
import { compileRoutes } from "../routing/routes.js";
import type { Clock } from "../time/clock.js";
import type { AppOptions } from "./app-types.js";
import { ScheduledCommands, scheduledDuty } from "./scheduled-commands.js";

/** What the test kit replaces or watches. */
export interface Environment extends Pick<Workplace, "onRetry" | "onFailure"> {
  clock: Clock;
  activity: Activity;
}

const OPTIONS: Known<AppOptions> = {
  store: 1,
  name: 1,
  router: 1,
  reactors: 1,
  projections: 1,
  processes: 1,
  events: 1,
  middleware: 1,
  defaults: 1,
  background: 1,
  cacheSize: 1,
  maxAttempts: 1,
  onScheduledFailure: 1,
  logger: 1,
};

/** An app from one start to the next stop. Making it checks the definition. */
export class Runtime {
  readonly settings: DispatcherSettings;
  readonly dispatcher: Dispatcher;
  readonly scheduled: ScheduledCommands;
  readonly #running: Running;
  readonly #place: Workplace;
  readonly #workers = new Map<string, Worker>();
  readonly #duties: Duty[];
  #stopping = false;

  constructor(options: AppOptions, { clock, activity, onRetry, onFailure }: Environment, sender: Sender) {
    const { store, name: appName = "app", defaults = {}, logger = standardLogger } = options;
    checkOptions("an app", options, OPTIONS);
    checkOptions("defaults", defaults, DEFAULTS);
    if (typeof store?.append !== "function") throw invalidField("store", "must be what connect() gave");
    if (!/^[^:]+$/.test(appName)) throw invalidField("name", "of an app must not be empty or hold a colon");
    const routes = compileRoutes(options.router, defaults, options.middleware ?? []);
    const subscribers = [
      ...listed(options.reactors, "reactors", "reactor"),
      ...listed(options.projections, "projections", "projection"),
      ...listed(options.processes, "processes", "processManager"),
    ];
    const events = new Set([
      ...(options.events ?? []).map((event) => event[SPEC]),
      ...[...routes.values()].flatMap(({ model }) => model.applies.map(([spec]) => spec)),
      ...subscribers.flatMap((subscriber) => subscriber[SPEC].events),
    ]);
    checkSubscribers(subscribers, events);
    const upcast = upcasterOf(events);
    const own = subscribers.map((subscriber) => subscriber[SPEC].follower);
    this.settings = {
      ...{ store, appName, defaults, logger, routes, clock, activity, upcast },
      attempts: checkCount(options.maxAttempts ?? 100, "maxAttempts"),
      instances: new Instances(store, clock, logger, checkCount(options.cacheSize ?? 10_000, "cacheSize")),
      followers: new Followers(store, own),
    };
    this.dispatcher = new Dispatcher(this.settings);
    this.scheduled = new ScheduledCommands(store, appName, this.dispatcher, defaults.metadata);
    this.#running = { store, logger, sender, upcast, dispatcher: this.dispatcher };
    this.#place = { store, logger, activity, onRetry, onFailure };
    const duties = subscribers.flatMap((subscriber) => subscriber[SPEC].duties(this.#running));
    if (routes.size > 0) duties.push(scheduledDuty(this.#running, appName, options.onScheduledFailure));
    this.#duties = options.background === false ? [] : duties;
  }

  async start(): Promise<void> {
    const started = await Promise.allSettled(this.#duties.map((duty) => this.#employ(duty)));
    for (const outcome of started) if (outcome.status === "rejected") throw outcome.reason;
  }

  #employ(duty: Duty): Promise<void> {
    const worker = new Worker(duty, this.#place);
    this.#workers.set(duty.name, worker);
    return worker.start();
  }

  /** Handlers go first, since they may still dispatch. */
  async stopHandlers(grace: number): Promise<void> {
    this.#stopping = true;
    await Promise.all([...this.#workers.values()].map((worker) => worker.stop(grace)));
  }

  /** This app's own handlers pause meanwhile, so that none runs between the hook and the replay. */
  async reset(subscriber: Subscriber, after: number): Promise<void> {
    const { reset } = subscriber[SPEC];
    if (!reset) throw invalidField(subscriber.name, "is a process, which cannot be reset");
    const worker = this.#workers.get(subscriber.name);
    await worker?.stop(30_000);
    try {
      await reset(this.#running, after);
    } finally {
      if (worker && !this.#stopping && this.#workers.get(subscriber.name) === worker) await this.#employ(worker.duty);
    }
  }
}

function listed(given: readonly Subscriber[] | undefined, field: string, maker: string): readonly Subscriber[] {
  const list = given ?? [];
  if (Array.isArray(list) && list.every((subscriber) => subscriber?.[SPEC]?.follower)) return list;
  throw invalidField(field, `must be a list of what ${maker}() gave`);
}

function checkSubscribers(subscribers: readonly Subscriber[], events: ReadonlySet<EventSpec>): void {
  const byName = new Map<string, Subscriber>();
  for (const subscriber of subscribers) {
    if (byName.has(subscriber.name)) throw invalidField("name", `${quote(subscriber.name)} is used twice in the app`);
    byName.set(subscriber.name, subscriber);
  }
  for (const event of events) {
    for (const name of event.handledBy) {
      if (byName.get(name)?.[SPEC].handles(event)) continue;
      const why = byName.has(name) ? "has no handler for it" : "the app does not have";
      throw invalidField("handledBy", `of ${event.type} names ${quote(name)}, which ${why}`);
    }
  }
}

function upcasterOf(events: ReadonlySet<EventSpec>): (event: RecordedEvent) => EventMessage {
  const reader = new EventReader(
    [...events].map((spec) => [spec, spec] as const),
    true,
  );
  return (event) => {
    const read = reader.read(event);
    if (read) return new Message(read.target, read.data, "all");
    return new Message(
      { kind: "event", type: event.type, fields: [], rules: [] },
      event.data as Data,
      "all",
    ) as EventMessage;
  };
}
