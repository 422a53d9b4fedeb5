import { detached } from "../aggregates/copy.js";
import { commandKey } from "../aggregates/repeat.js";
import type { Delivery } from "../client/consumer-types.js";
import type { RecordedEvent } from "../client/events.js";
import type { Store } from "../client/store.js";
import { hasReason } from "../errors/factline-error.js";
import { invalidField, quote } from "../errors/fields.js";
import { DispatchError } from "../messages/dispatch-error.js";
import { asHandler, Facts } from "../reactors/context.js";
import { Judged, unsentCommand } from "../reactors/failure.js";
import type { Running } from "../reactors/subscriber.js";
import { causes, envelopeOf } from "../routing/cause.js";
import { writeActiveContext } from "../routing/tracing.js";
import { recordOf } from "../scheduling/stored-command.js";
import { Plan } from "./plan.js";
import type { ProcessSpec } from "./process-types.js";
import { type Input, type Outgoing, STEP, type Step, streamOf, TIMER_FIRED, type TimerFired } from "./records.js";

/** An instance's last step, and its version in the instance's stream. */
interface Last {
  step: Step | undefined;
  version: number;
}

export async function readLast(store: Store, process: string, id: string, signal?: AbortSignal): Promise<Last> {
  const [event] = await store.read(streamOf(process, id), { backward: true, limit: 1, signal }).toArray();
  return { step: event && recordOf<Step>(event), version: event?.version ?? 0 };
}

/**
 * One inbox entry's turn: take the step unless it is stored already, then send its commands. The entry is acked only
 * after that, so a crash at any point brings it here again.
 */
export class Turn {
  readonly #entry: RecordedEvent;
  readonly #record: Input;
  #last: Last = { step: undefined, version: 0 };

  constructor(
    readonly app: Running,
    readonly spec: ProcessSpec,
    readonly delivery: Delivery,
    readonly signal: AbortSignal,
  ) {
    this.#entry = delivery.event;
    this.#record = recordOf(delivery.event);
  }

  async take(): Promise<unknown> {
    let source: RecordedEvent | undefined;
    try {
      [source] = await Promise.all([this.#readSource(), this.#reload()]);
    } catch (error) {
      // Deleting an instance's stream erases the instance for good.
      if (hasReason(error, "STREAM_DELETED")) return undefined;
      throw error;
    }
    const cause = source ?? { ...this.#entry, id: this.#entry.causationId ?? this.#entry.id };
    return asHandler(this.spec.name, { event: cause, inProjection: false }, async () => {
      while ((this.#last.step?.input ?? 0) < this.#entry.version) {
        const plan = source?.type === TIMER_FIRED ? this.#planTimer(source) : source && (await this.#planEvent(source));
        if (!(plan instanceof Plan)) return plan;
        await this.#commit(plan);
      }
      return this.#sendAll();
    });
  }

  async #reload(): Promise<void> {
    this.#last = await readLast(this.app.store, this.spec.name, this.#record.id);
  }

  /** Gives `undefined` for an event that was erased. */
  async #readSource(): Promise<RecordedEvent | undefined> {
    const entry = this.#entry;
    const { stream, version, position, type } = this.#record;
    if (type === "$deleted")
      return { ...entry, id: entry.causationId ?? "", stream, version, position, type, data: {} };
    try {
      return (await this.app.store.read(stream, { from: version, limit: 1 }).toArray())[0];
    } catch (error) {
      if (hasReason(error, "STREAM_DELETED")) return undefined;
      throw error;
    }
  }

  /** A plan that starts from the last step, with its state in today's shape. */
  #newPlan(): Plan {
    const { step } = this.#last;
    const { version = 1, upgrade } = this.spec.options;
    const plan = new Plan(this.app.dispatcher, step);
    if (step?.running && step.stateVersion !== version) {
      if (!upgrade || step.stateVersion > version) {
        throw invalidField(
          "upgrade",
          `of ${this.spec.name} must bring a state of version ${step.stateVersion} to ${version}`,
        );
      }
      plan.state = upgrade(detached(step.state), step.stateVersion);
    }
    return plan;
  }

  #planTimer(firing: RecordedEvent): Plan | undefined {
    const { name, token, repeats, command } = recordOf<TimerFired>(firing);
    const plan = this.#newPlan();
    if (plan.timers.get(name) !== token) return undefined;
    if (!repeats) plan.timers.delete(name);
    plan.enqueue(command, firing.effectiveAt);
    return plan;
  }

  async #planEvent(event: RecordedEvent): Promise<Plan | Error | undefined> {
    const { app, spec, delivery } = this;
    const { id } = this.#record;
    const read = spec.reader.read(event);
    if (!read) return undefined;
    const { kind, strict, handler } = read.target;
    const plan = this.#newPlan();
    if (strict && plan.running === (kind === "start")) {
      const [reason, is] = plan.running ? ["already_started", "is running already"] : ["not_started", "is not running"];
      return new DispatchError(reason, `${event.type} is for ${quote(id)} of ${spec.name}, which ${is}.`);
    }
    if (!plan.running) {
      if (kind !== "start") return undefined;
      plan.running = true;
      plan.state = spec.options.initial();
    }
    const { send, schedule, cancel, stop } = plan;
    const facts = new Facts(
      { event, attempt: delivery.attempt, replay: delivery.replay },
      app.store.namespace,
      this.signal,
    );
    const now = new Date(app.dispatcher.clock.now());
    const next = await handler?.(plan.state, read.data, { ...facts, id, now, send, schedule, cancel, stop });
    const error = next instanceof Error ? next : unsentCommand(next, "send");
    if (error) return error;
    if (next !== undefined) plan.state = next;
    if (kind === "stop") stop();
    return plan;
  }

  /** Stores the step and its timers, unless another app got there first. Either way `#last` is then current. */
  async #commit(plan: Plan, idempotencyKey?: string): Promise<void> {
    const { name, options } = this.spec;
    const { id } = this.#record;
    const envelope = envelopeOf({}, undefined, causes.getStore());
    writeActiveContext(envelope.metadata);
    const step = plan.toStep(id, this.#entry.version, options.version ?? 1);
    const schedules = plan.toSchedules(name, id, this.#last.step, envelope);
    const events = [{ id: plan.stepId, type: STEP, data: step, ...envelope }];
    try {
      const settings = { ...schedules, idempotencyKey, expect: this.#last.version };
      const { version, duplicate } = await this.app.store.append(streamOf(name, id), events, settings);
      if (duplicate) await this.#reload();
      else this.#last = { step, version };
    } catch (error) {
      if (!hasReason(error, "WRONG_EXPECTED_VERSION")) throw error;
      await this.#reload();
    }
  }

  async #sendAll(): Promise<void> {
    const done = new Set<string>();
    while (this.#last.step?.input === this.#entry.version) {
      const { step } = this.#last;
      const command = step.commands.find(({ commandId }) => !done.has(commandId));
      if (!command) return;
      const { commandId, type, data, dueAt } = command;
      const outcome = await this.app.dispatcher.dispatchStored(
        { type, data },
        { commandId },
        { origin: "process", dueAt },
      );
      if (!outcome.ok && outcome.reason === "command_id_used") await this.#reload();
      else if (!outcome.ok) await this.#answer(outcome, command, step);
      done.add(commandId);
    }
  }

  /**
   * Asks the policy. A step that gives up on a command takes the command's own key, so that of the command and its
   * compensation exactly one is stored, even if another app is sending it at this moment.
   */
  async #answer(error: DispatchError, command: Outgoing, step: Step): Promise<void> {
    if (error.transient) throw error;
    const { commandId, type, data } = command;
    const plan = this.#newPlan();
    const failure = { error, command: { type, data }, id: step.id, state: plan.state, attempt: this.delivery.attempt };
    const verdict = await this.spec.options.onCommandFailure?.(failure);
    if (verdict === "skip") plan.commands.push(...step.commands.slice(step.commands.indexOf(command) + 1));
    else if (typeof verdict === "object" && "compensate" in verdict) {
      for (const other of [verdict.compensate].flat()) plan.send(other);
      if (verdict.state !== undefined) plan.state = verdict.state;
      if (verdict.stop) plan.stop();
    } else throw new Judged(error, verdict);
    plan.failed = { commandId, type, reason: error.reason };
    await this.#commit(plan, commandKey(commandId));
    if (verdict !== "skip") return;
    const about = { subscription: this.spec.name, id: step.id, command: type, err: error };
    this.app.logger.warn(about, "A process's command failed, and is skipped.");
  }
}
