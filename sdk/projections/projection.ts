import type { TransactionSql } from "postgres";
import type { Delivery, PartitionBy } from "../client/consumer-types.js";
import { invalidField } from "../errors/fields.js";
import { checkOptions, type Known } from "../errors/options.js";
import { DispatchError } from "../messages/dispatch-error.js";
import type { AnyEvent, EventSpec } from "../messages/event.js";
import type { Data } from "../messages/fields.js";
import { type DataOf, OWN, SPEC } from "../messages/message.js";
import { EventReader } from "../messages/reader.js";
import { asHandler, type EventContext, Facts } from "../reactors/context.js";
import type { FailurePolicy } from "../reactors/failure.js";
import {
  checkCount,
  FOLLOW_OPTIONS,
  type FollowOptions,
  type OneOrMore,
  termsOf,
  toFollower,
  withHandlers,
} from "../reactors/following.js";
import type { Running, Subscriber } from "../reactors/subscriber.js";
import { type Duty, REJOIN } from "../reactors/worker.js";
import { causes } from "../routing/cause.js";
import { toMillis } from "../time/span.js";
import { type Generation, Progress } from "./progress.js";
import { DEFAULT_TIMEOUT, isDatabaseTrouble, type TransactionOptions, transactions } from "./transaction.js";

export interface ProjectionContext extends EventContext {
  /** The transaction that also records the progress. */
  readonly sql: TransactionSql;
}

/** An event whose change has committed. */
export interface Projected {
  type: string;
  data: unknown;
  context: EventContext;
}

export interface ProjectionOptions extends FollowOptions, TransactionOptions {
  /** What keeps its order. Default: `"stream"`. */
  partitionBy?: PartitionBy;
  /** The most events in one transaction. Default: 500. */
  batchSize?: number;
  /** Runs at each start, one app at a time. Create your tables here if they do not exist. Default: nothing. */
  setup?(context: { sql: TransactionSql; namespace: string }): unknown;
  /** Empties the read model. `app.rebuild` needs it. */
  beforeReset?(context: { sql: TransactionSql; namespace: string }): unknown;
  /** Runs after each commit, at most once. Its failure is logged and changes nothing. Default: nothing. */
  afterCommit?(events: Projected[]): unknown;
  /** Default: back off, and park the key after 8 attempts. */
  onFailure?: FailurePolicy;
}

const OPTIONS: Known<ProjectionOptions> = {
  ...FOLLOW_OPTIONS,
  sql: 1,
  isolation: 1,
  timeout: 1,
  partitionBy: 1,
  batchSize: 1,
  setup: 1,
  beforeReset: 1,
  afterCommit: 1,
  onFailure: 1,
};

/** A handler fails by throwing or by returning an `Error`. `on` gives a new projection. */
export interface Projection extends Subscriber<"projection"> {
  on<E extends AnyEvent>(
    events: OneOrMore<E>,
    handler: (event: DataOf<E>, context: ProjectionContext) => unknown,
  ): Projection;
}

type Handle = (event: Data, context: ProjectionContext) => unknown;

/** Defines a read model in your own Postgres, on which each event counts exactly once. */
export function projection(name: string, options: ProjectionOptions): Projection {
  checkOptions("a projection", options, OPTIONS);
  const follower = toFollower(name, "projection", options);
  const progressOf = async ({ store }: Running): Promise<Progress> => {
    const progress = new Progress(options.sql, store, name, toMillis(options.timeout ?? DEFAULT_TIMEOUT, "timeout"));
    await progress.install((sql) => options.setup?.({ sql, namespace: store.namespace }));
    return progress;
  };

  function dutyOf(app: Running, reader: EventReader<Handle>): Duty {
    const transact = transactions(options);
    const { namespace } = app.store;
    let progress: Progress;
    let generation: Generation;

    async function project(batch: Delivery[], signal: AbortSignal): Promise<Error | undefined> {
      const projected: Projected[] = [];
      let returned: Error | undefined;
      let begun = false;
      const reached = new Map(batch.map(({ key, event }) => [key, event.position]));
      const apply = async (sql: TransactionSql): Promise<void> => {
        const before = await progress.advance(sql, generation.number, reached);
        if (!before) throw REJOIN;
        begun = true;
        for (const delivery of batch) {
          const { event, key } = delivery;
          if (event.position <= (before.get(key) ?? 0) || event.stream.startsWith(OWN)) continue;
          const read = reader.read(event);
          if (!read) continue;
          const replay = event.position <= generation.replayTo;
          const context = Object.assign(new Facts(delivery, namespace, signal), { sql, replay });
          const result = await asHandler(name, { event, inProjection: true }, () => read.target(read.data, context));
          if (result instanceof Error) {
            returned = result;
            throw result;
          }
          projected.push({ type: read.type, data: read.data, context });
        }
      };
      try {
        await transact((sql, timed) => timed(() => apply(sql)));
      } catch (error) {
        if (returned) return returned;
        if (begun || error === REJOIN) throw error;
        // No handler has run, so no event is to blame. Perhaps a frozen app holds the lock on a key.
        const message = `The progress of ${name} cannot be recorded: ${(error as Error).message}`;
        throw new DispatchError("progress_failed", message, { transient: true, cause: error });
      }
      try {
        const cause = { event: undefined, inProjection: true };
        if (projected.length > 0) await causes.run(cause, () => options.afterCommit?.(projected));
      } catch (err) {
        app.logger.error({ subscription: name, namespace, err }, "afterCommit failed. The commit stands.");
      }
      return undefined;
    }

    return {
      ...termsOf(follower, { types: reader.types }, options),
      batchSize: checkCount(options.batchSize ?? 500, "batchSize"),
      onFailure: options.onFailure,
      isPassing: isDatabaseTrouble,
      handle: project,
      remakes: true,
      async prepare() {
        progress = await progressOf(app);
        generation = await progress.settle();
      },
    };
  }

  function assemble(entries: readonly (readonly [EventSpec, Handle])[]): Projection {
    const reader = new EventReader(entries);
    return {
      kind: "projection",
      name,
      [SPEC]: {
        follower,
        events: entries.map(([spec]) => spec),
        handles: (event) => reader.knows(event),
        duties: (app) => [dutyOf(app, reader)],
        async reset(app) {
          const { beforeReset } = options;
          if (!beforeReset) throw invalidField("beforeReset", `must empty the read model of ${name}, to rebuild it`);
          const progress = await progressOf(app);
          await progress.rewind((sql) => beforeReset({ sql, namespace: app.store.namespace }));
          await progress.settle();
        },
      },
      on: (events, handler) => assemble(withHandlers(name, entries, events, handler as Handle)),
    };
  }
  return assemble([]);
}
