import type { AppendManyOptions } from "../client/append.js";
import type { NewSchedule } from "../client/schedule-messages.js";
import type { Envelope } from "../messages/envelope.js";
import type { Dispatcher } from "../routing/dispatcher.js";
import { checkScheduleName, type TimerChanges } from "../scheduling/command-schedule.js";
import { type Due, FORMAT, type StoredCommand, toWhen } from "../scheduling/stored-command.js";
import { uuid7 } from "../wire/uuid.js";
import { type Outgoing, type Step, streamOf, TIMER_FIRED, type TimerFired, timersOf } from "./records.js";

/** A step in the making. */
export class Plan {
  readonly stepId: string = uuid7();
  readonly commands: Outgoing[] = [];
  readonly timers: Map<string, string>;
  state: unknown;
  running: boolean;
  failed: Step["failed"];
  readonly #changes: TimerChanges = new Map();
  readonly #dispatcher: Dispatcher;

  constructor(dispatcher: Dispatcher, before: Step | undefined) {
    this.#dispatcher = dispatcher;
    this.timers = new Map(before?.timers);
    this.state = before?.state;
    this.running = before?.running ?? false;
  }

  enqueue({ type, data }: StoredCommand, dueAt?: Date): void {
    this.commands.push({ commandId: `${this.stepId}:${this.commands.length}`, type, data, dueAt });
  }

  readonly send = (command: unknown): void => this.enqueue(this.#dispatcher.admit(command));

  readonly schedule = (name: string, command: unknown, due: Due): void => {
    const { type, data } = this.#dispatcher.admit(command);
    const when = toWhen(due, this.#dispatcher.clock.now());
    this.#changes.set(checkScheduleName(name), { command: { type, data }, when });
    this.timers.set(name, this.stepId);
  };

  readonly cancel = (name: string): void => {
    this.#changes.set(checkScheduleName(name), undefined);
    this.timers.delete(name);
  };

  readonly stop = (): void => {
    this.running = false;
  };

  toStep(id: string, input: number, stateVersion: number): Step {
    const { running, commands, failed } = this;
    const kept = running ? { state: this.state, timers: [...this.timers] } : { timers: [] };
    return { format: FORMAT, id, input, running, stateVersion, ...kept, commands, failed };
  }

  /** The changes to the store's schedules that go with the step. */
  toSchedules(process: string, id: string, before: Step | undefined, envelope: Envelope): AppendManyOptions {
    const key = streamOf(process, id);
    if (!this.running) return before?.timers.length ? { cancelSchedules: [{ id: key }] } : {};
    const { correlationId, causationId, metadata } = envelope;
    const schedules: NewSchedule[] = [];
    const cancelSchedules: { id: string; name: string }[] = [];
    for (const [name, set] of this.#changes) {
      if (!set) {
        cancelSchedules.push({ id: key, name });
        continue;
      }
      const repeats = set.when.cron !== undefined;
      const data: TimerFired = { format: FORMAT, id, name, token: this.stepId, repeats, command: set.command };
      const event = { type: TIMER_FIRED, data, correlationId, causationId, metadata };
      schedules.push({ ...set.when, id: key, name, stream: timersOf(process, id), event, replace: true });
    }
    return { schedules, cancelSchedules };
  }
}
