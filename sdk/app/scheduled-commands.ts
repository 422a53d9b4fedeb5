import type { CallOptions } from "../client/connection.js";
import type { Store } from "../client/store.js";
import type { DispatchError } from "../messages/dispatch-error.js";
import type { CommandMessage } from "../messages/message.js";
import { TIMER_FIRED } from "../processes/records.js";
import { asHandler } from "../reactors/context.js";
import { type FailurePolicy, Judged } from "../reactors/failure.js";
import { termsOf } from "../reactors/following.js";
import type { Running } from "../reactors/subscriber.js";
import type { Duty } from "../reactors/worker.js";
import { causes, envelopeOf } from "../routing/cause.js";
import type { Followers } from "../routing/consistency.js";
import type { DispatchOptions } from "../routing/dispatch-types.js";
import type { Dispatcher } from "../routing/dispatcher.js";
import { writeActiveContext } from "../routing/tracing.js";
import { COMMAND_DUE, type CommandDue, commandsName, scheduleId, toSchedule } from "../scheduling/command-schedule.js";
import { type Due, recordOf, type StoredCommand, toWhen } from "../scheduling/stored-command.js";

export type NewScheduledCommand = Due & { name: string; command: CommandMessage };

export interface ScheduleOptions
  extends Pick<DispatchOptions, "metadata" | "locals" | "correlationId" | "causationId" | "signal"> {
  /** Take the place of a pending command of that name. With false, that fails with `SCHEDULE_EXISTS`. Default: true. */
  replace?: boolean;
  /** A repeat with the same id schedules nothing, even after the first has run. Default: none. */
  commandId?: string;
}

export interface UpcomingCommand {
  name: string;
  /** Who scheduled it: an aggregate's stream, a process as `NAME:ID`, or `undefined` for the app itself. */
  owner: string | undefined;
  command: StoredCommand;
  dueAt: Date;
  cron: string | undefined;
}

export interface ScheduledFailure {
  /** `error.rejected` tells a handler's no from other failures. */
  error: DispatchError;
  name: string;
  command: StoredCommand;
  dueAt: Date;
  /** Which try this was, from 1. */
  attempt: number;
}

const PROCESS = "factline.process:";
const TIMERS = /^factline\.timers:([^:]+):/;

/** The commands that an app, or its aggregates, have put off until later. */
export class ScheduledCommands {
  constructor(
    readonly store: Store,
    readonly appName: string,
    readonly dispatcher: Dispatcher,
    readonly metadata: Record<string, string> | undefined,
  ) {}

  async create(entries: readonly NewScheduledCommand[], options: ScheduleOptions): Promise<void> {
    const { dispatcher } = this;
    const { replace = true, commandId, signal } = options;
    const id = scheduleId(this.appName, "");
    const now = dispatcher.clock.now();
    const schedules = entries.map((entry) => {
      const envelope = envelopeOf(options, this.metadata, causes.getStore());
      writeActiveContext(envelope.metadata);
      const command = dispatcher.admit(entry.command, { ...options, metadata: envelope.metadata });
      return { ...toSchedule(id, entry.name, command, toWhen(entry, now), envelope), replace };
    });
    const idempotencyKey = commandId && `factline.schedule:${commandId}`;
    if (schedules.length > 0) await this.store.schedules.create(schedules, { idempotencyKey, signal });
  }

  async cancel(name: string, options: CallOptions | undefined): Promise<boolean> {
    return (await this.store.schedules.cancel(scheduleId(this.appName, ""), name ?? "", options)) > 0;
  }

  async upcoming({
    dueBefore,
    limit = 1000,
    signal,
  }: CallOptions & { dueBefore?: Date; limit?: number }): Promise<UpcomingCommand[]> {
    const own = scheduleId(this.appName, "");
    const found: UpcomingCommand[] = [];
    for await (const { id, name, event, nextAt, cron } of this.store.schedules.list({ dueBefore, signal })) {
      if (found.length >= limit) break;
      const prefix = [own, PROCESS].find((start) => id.startsWith(start));
      if (prefix === undefined) continue;
      const { command } = recordOf<CommandDue>({ data: event.data, stream: id });
      found.push({ name, owner: id.slice(prefix.length) || undefined, command, dueAt: nextAt, cron });
    }
    return found;
  }

  /** Fires what is due by `until`, and waits until the commands have run. */
  async runDue(
    until: Date,
    followers: Followers,
    deadline: number,
    signal: AbortSignal | undefined,
  ): Promise<{ fired: number; behind: string[] }> {
    const { store } = this;
    const head = await headOf(store, signal);
    const fired = await store.schedules.runDue(until, { signal });
    const filter = [{ streamPrefixes: [`${commandsName(this.appName)}:`] }, { types: [TIMER_FIRED] }];
    const positions = new Map<string, number[]>();
    for await (const { stream, position } of store.readAll({ filter, from: head + 1, raw: true, signal })) {
      const name = TIMERS.exec(stream)?.[1] ?? commandsName(this.appName);
      if (!positions.get(name)?.push(position)) positions.set(name, [position]);
    }
    const behind: string[] = [];
    for (const [name, some] of positions) {
      const kind = name === commandsName(this.appName) ? "reactor" : "process";
      if (!(await followers.handled({ name, kind }, some, deadline, signal))) behind.push(name);
    }
    return { fired, behind };
  }
}

export async function headOf(store: Store, signal: AbortSignal | undefined): Promise<number> {
  const [last] = await store.readAll({ backward: true, limit: 1, raw: true, signal }).toArray();
  return last?.position ?? 0;
}

/** Dispatches the commands that have fallen due. The firing's id is the command's, so each takes effect once. */
export function scheduledDuty(
  { dispatcher, logger }: Running,
  appName: string,
  policy: FailurePolicy<ScheduledFailure> | undefined,
): Duty {
  const name = commandsName(appName);
  const filter = { streamPrefixes: [`${name}:`], types: [COMMAND_DUE] };
  return {
    ...termsOf({ name, kind: "reactor", strong: false }, filter, { concurrency: 64 }),
    batchSize: 1,
    onFailure: undefined,
    handle: ([delivery]) =>
      delivery &&
      asHandler(name, { event: delivery.event, inProjection: false }, async () => {
        const { event, attempt } = delivery;
        const { command } = recordOf<CommandDue>(event);
        const dueAt = event.effectiveAt;
        const { traceparent: _, ...metadata } = event.metadata;
        const outcome = await dispatcher.dispatchStored(
          command,
          { commandId: event.id, metadata },
          { origin: "schedule", dueAt },
        );
        if (outcome.ok) return;
        if (outcome.transient) throw outcome;
        if (outcome.reason === "STREAM_DELETED") {
          logger.warn({ command: command.type, err: outcome }, "A scheduled command's stream was deleted.");
          return;
        }
        const failure = { error: outcome, name: metadata["factline.schedule-name"] ?? "", command, dueAt, attempt };
        throw new Judged(outcome, await policy?.(failure));
      }),
  };
}
