import { usesSnapshots } from "../aggregates/execution.js";
import type { Decider, Routed } from "../aggregates/model.js";
import { type AsOf, loadAtTime, loadInstance } from "../aggregates/replay.js";
import { type CallOptions, cancelled } from "../client/connection.js";
import type { Store } from "../client/store.js";
import { invalidField } from "../errors/fields.js";
import { orAbort } from "../flow/abort.js";
import { DispatchError } from "../messages/dispatch-error.js";
import { SPEC } from "../messages/message.js";
import { readLast } from "../processes/turn.js";
import { Activity } from "../routing/activity.js";
import type { DispatchResult, Outcome } from "../routing/dispatch-types.js";
import { publish } from "../routing/publish.js";
import { backoff } from "../time/backoff.js";
import { sleep, systemClock } from "../time/clock.js";
import { toMillis } from "../time/span.js";
import { toUint64 } from "../wire/scalars.js";
import type { App, AppOptions } from "./app-types.js";
import { type Environment, Runtime } from "./runtime.js";
import { headOf } from "./scheduled-commands.js";

/** Joins routers, reactors, projections and processes to a store. Nothing runs before `start()`. */
export function createApp<R extends Routed = never>(options: AppOptions<R>): App<R> {
  return assembleApp(options, { clock: systemClock, activity: new Activity() }) as unknown as App<R>;
}

function notRunning(): DispatchError {
  return new DispatchError("stopped", "The app is not running. Call start() first.", { transient: true });
}

function orThrow(outcome: Outcome): DispatchResult {
  if (outcome.ok) return outcome;
  throw outcome;
}

export function assembleApp(options: AppOptions, environment: Environment): App {
  const { store } = options;
  const { activity } = environment;
  let runtime: Runtime | undefined;
  /** Starts and stops take turns. */
  let changing: Promise<unknown> = Promise.resolve();

  function inTurn(change: () => Promise<void>): Promise<void> {
    const changed = changing.then(change);
    changing = changed.catch(() => {});
    return changed;
  }

  async function running<T>(work: (runtime: Runtime) => Promise<T>): Promise<T> {
    const current = runtime;
    if (!current) throw notRunning();
    return activity.during(() => work(current));
  }

  async function stop(grace: number): Promise<void> {
    const ending = runtime;
    if (!ending) return;
    const deadline = Date.now() + grace;
    await ending.stopHandlers(grace);
    runtime = undefined;
    const quiet = new AbortController();
    void activity.idle().then(() => quiet.abort());
    await sleep(systemClock, deadline - Date.now(), quiet.signal);
    await ending.settings.instances.close();
  }

  const app: App = {
    store,
    start({ signal } = {}) {
      const starting = inTurn(async () => {
        if (runtime) return;
        runtime = new Runtime(options, environment, app);
        await runtime.start().catch(async (error) => {
          await stop(30_000);
          throw error;
        });
      });
      return orAbort(starting, signal, () => {
        void app.stop();
        return cancelled(signal);
      });
    },
    async stop({ timeout = "30s" } = {}) {
      const grace = toMillis(timeout, "timeout");
      // Out of turn, because a start that waits for a lost server would otherwise never make way.
      void runtime?.stopHandlers(grace);
      await inTurn(() => stop(grace));
    },

    dispatch: (command, given) => app.tryDispatch(command, given).then(orThrow) as never,
    tryDispatch: (command, given = {}) =>
      (runtime?.dispatcher.dispatch(command, given) ?? Promise.resolve(notRunning())) as never,
    publish: (events, given = {}) => running(({ settings }) => publish(settings, events, given)),
    load: (aggregate, id, given = {}) => running((current) => load(current, aggregate, String(id), given)),
    loadProcess: async ({ name }, id, { signal } = {}) =>
      (await readLast(store, name, id, signal)).step?.state as never,

    schedule: (name, command, due) =>
      running(({ scheduled }) => scheduled.create([{ ...due, name, command }], { ...due })),
    scheduleMany: (commands, given = {}) => running(({ scheduled }) => scheduled.create(commands, given)),
    cancelSchedule: (name, given) => running(({ scheduled }) => scheduled.cancel(name, given)),
    upcoming: (given = {}) => running(({ scheduled }) => scheduled.upcoming(given)),
    runDue: (until, { timeout = "30s", signal } = {}) =>
      running(({ scheduled, settings }) =>
        scheduled.runDue(until, settings.followers, Date.now() + toMillis(timeout, "timeout"), signal),
      ),

    reset: (reactor, { after = 0, signal } = {}) =>
      orAbort(
        running((current) => current.reset(reactor, after)),
        signal,
        () => cancelled(signal),
      ),
    async rebuild(projection, { signal } = {}) {
      await running((current) => current.reset(projection, 0));
      await untilCaughtUp(store, projection.name, signal, () => runtime !== undefined);
    },
  };
  return app;
}

async function load<State>(
  { settings: { store, routes } }: Runtime,
  aggregate: Decider<State>,
  id: string,
  { signal, ...asOf }: AsOf & CallOptions,
): Promise<{ state: State; version: number }> {
  const { model } = aggregate[SPEC];
  if (model.tags) throw invalidField("aggregate", "must not be a decision, whose state depends on a command");
  if (asOf.version !== undefined) toUint64(asOf.version, "version");
  const route = [...routes.values()].find((candidate) => candidate.model.kind === model.kind);
  const stream = (route?.prefix ?? model.prefix) + id;
  const snapshots = usesSnapshots({ model, lifespan: route?.lifespan });
  const { state, version } = await (asOf.recordedAt === undefined && asOf.effectiveAt === undefined
    ? loadInstance(store, model, stream, { snapshots, upTo: asOf.version, signal })
    : loadAtTime(store, model, stream, asOf, signal));
  return { state: state as State, version };
}

async function untilCaughtUp(
  store: Store,
  name: string,
  signal: AbortSignal | undefined,
  isRunning: () => boolean,
): Promise<void> {
  const head = await headOf(store, signal);
  for (let look = 1; ((await store.subscriptions.get(name, { signal }))?.checkpoint ?? 0) < head; look++) {
    await sleep(systemClock, backoff(look, { first: 10, most: 500 }), signal);
    if (signal?.aborted) throw cancelled(signal);
    if (!isRunning()) throw notRunning();
  }
}
