import type { AppendManyOptions, AppendManyResult, Expectation } from "../client/append.js";
import type { Store } from "../client/store.js";
import { hasReason } from "../errors/factline-error.js";
import { quote } from "../errors/fields.js";
import { DispatchError, toDispatchError } from "../messages/dispatch-error.js";
import { type Envelope, toNewEvent } from "../messages/envelope.js";
import type { Logger } from "../messages/log.js";
import type { CommandMessage, EventMessage } from "../messages/message.js";
import { scheduleId, toSchedule } from "../scheduling/command-schedule.js";
import { backoff } from "../time/backoff.js";
import { sleep, systemClock } from "../time/clock.js";
import { uuid7 } from "../wire/uuid.js";
import { copyOf, NOT_PLAIN } from "./copy.js";
import { Deliberation, foldNew, type Occasion } from "./deliberation.js";
import type { Instances } from "./instances.js";
import { type Lifespan, stateless } from "./lifespan.js";
import type { Answer, Handling, Model } from "./model.js";
import { commandKey, type Executed, firstResult, type Repeats } from "./repeat.js";
import { catchUp, type Instance, loadInstance, loadTagged } from "./replay.js";

export interface Surroundings extends Repeats {
  store: Store;
  instances: Instances;
  appName: string;
  attempts: number;
  logger: Logger;
}

export interface Target extends Handling {
  model: Model;
  lifespan: Lifespan | undefined;
}

export interface Job extends Occasion, Envelope {
  readonly metadata: Record<string, string>;
  readonly commandId: string | undefined;
  readonly expect: Expectation | undefined;
  /** What the job is waiting for. A timeout says by this whether the command may have been stored. */
  waitsFor: "user" | "store" | "append";
  /** Throws once the caller has stopped waiting. */
  checkWanted(): void;
  /** Settles like `work`, or rejects once the caller has stopped waiting. */
  whileWanted<T>(work: PromiseLike<T>): Promise<T>;
}

const STALE: unique symbol = Symbol("stale");

export function usesSnapshots({ model, lifespan }: Pick<Target, "model" | "lifespan">): boolean {
  return model.snapshots !== undefined || (lifespan !== undefined && lifespan !== stateless);
}

/** One command's turn on its instance: load, decide, append, and again after a conflict. */
export class Execution {
  /** Unset while the state is not to be trusted. */
  #instance: Instance | undefined;
  #cached = false;
  /** True when the state was read during this turn, so that a no may be answered from it. */
  #fresh = false;

  constructor(
    readonly around: Surroundings,
    readonly target: Target,
    readonly job: Job,
    readonly id: string,
    readonly stream: string,
  ) {}

  async run(): Promise<Executed> {
    const { around, job, target, stream } = this;
    const { lifespan } = target;
    job.checkWanted();
    this.#instance = around.instances.get(target.model, stream);
    this.#cached = this.#instance !== undefined;
    try {
      let instance = this.#instance ?? (await this.#read());
      for (let attempt = 1; ; attempt++) {
        const result = await this.#attempt(instance);
        if (result !== STALE) {
          const last = result.events.at(-1);
          this.#release(() =>
            last
              ? lifespan?.afterEvent?.(last, result.state)
              : lifespan?.afterCommand?.(job.command as CommandMessage, result.state),
          );
          return result;
        }
        // A cache that was merely behind is no lost race.
        if (!this.#fresh) attempt--;
        else if (attempt >= around.attempts) throw conflict(job.command.type, stream, attempt);
        else await sleep(systemClock, backoff(attempt, { first: 2, most: 50 }));
        instance = await this.#read();
      }
    } catch (failure) {
      const error = toDispatchError(failure, job.command.type);
      if (error.reason === "STREAM_DELETED") this.#instance = undefined;
      this.#release(() => lifespan?.afterError?.(error));
      throw error;
    }
  }

  #release(ask: Parameters<Instances["release"]>[2]): void {
    const { instances } = this.around;
    if (this.#instance && !this.#instance.condition) instances.release(this.#instance, this.#cached, ask);
    else instances.drop(this.target.model, this.stream);
  }

  async #read(): Promise<Instance> {
    const { around, target, stream, job } = this;
    let instance = this.#instance;
    job.checkWanted();
    job.waitsFor = "store";
    this.#instance = undefined;
    if (target.model.tags) instance = await loadTagged(around.store, target.model, stream, job.command.data);
    else if (instance) await catchUp(around.store, instance);
    else {
      instance = await loadInstance(around.store, target.model, stream, { snapshots: usesSnapshots(target) });
      this.#cached = false;
    }
    this.#fresh = true;
    this.#instance = instance;
    return instance;
  }

  async #attempt(instance: Instance): Promise<Executed | typeof STALE> {
    const { job, target, stream } = this;
    job.checkWanted();
    // User code works on a copy. Where none can be made it gets the state itself, which is kept only on success.
    const copy = copyOf(instance.state);
    if (copy === NOT_PLAIN) this.#instance = undefined;
    const working = copy === NOT_PLAIN ? instance.state : copy;
    const decided = new Deliberation(target.model, job, this.id, instance.version, working);
    let stored: AppendManyResult | typeof STALE;
    try {
      if (job.expect !== undefined && !instance.condition) checkExpectation(job.expect, instance);
      job.waitsFor = "user";
      const answer = target.handler(working, job.command.data, decided);
      decided.conclude(isThenable(answer) ? await job.whileWanted(answer) : answer);
      stored = await (target.action && decided.events.length > 0
        ? this.#appendInAction(instance, decided)
        : this.#append(instance, decided));
    } catch (failure) {
      if ((job.waitsFor as Job["waitsFor"]) === "append") throw failure;
      return this.#refuse(instance, failure);
    }
    if (stored === STALE) return STALE;
    if (stored.duplicate) return firstResult(this.around, target, job, stream, stored, this.#instance);
    const version = stored.streams[0]?.version ?? instance.version;
    this.#advance(instance, decided, version);
    const { position } = stored;
    const events = decided.events as EventMessage[];
    return {
      stream,
      version,
      position,
      state: decided.state,
      events,
      duplicate: false,
      correlationId: job.correlationId,
    };
  }

  /** The events are stored, so nothing here may fail the command. */
  #advance(instance: Instance, decided: Deliberation, version: number): void {
    if (!this.#instance) instance.state = decided.state;
    else if (!instance.condition) {
      try {
        for (const event of decided.events) instance.state = foldNew(instance.model, instance.state, event, this.job);
      } catch {
        this.#instance = undefined;
        return;
      }
    }
    instance.version = version;
    this.#instance = instance;
  }

  /** A no stands only if the command is no repeat, and the state that it rests on is current. */
  async #refuse(instance: Instance, failure: unknown): Promise<Executed | typeof STALE> {
    const { around, job, stream } = this;
    job.checkWanted();
    job.waitsFor = "store";
    const stale = await this.#isStale(instance);
    if (job.commandId !== undefined) {
      const known = await around.store.appendMany([], { idempotencyKey: commandKey(job.commandId) });
      if (known.duplicate) return firstResult(around, this.target, job, stream, known, this.#instance);
    }
    if (stale) return STALE;
    throw failure;
  }

  async #isStale({ version }: Instance): Promise<boolean> {
    return !this.#fresh && ((await this.around.store.streams.get(this.stream))?.version ?? 0) !== version;
  }

  async #append(instance: Instance, { events, timers }: Deliberation): Promise<AppendManyResult | typeof STALE> {
    const { around, job, stream } = this;
    const { condition } = instance;
    job.checkWanted();
    if (events.length === 0 && !timers && job.commandId === undefined) {
      job.waitsFor = "store";
      return (await this.#isStale(instance)) ? STALE : { position: 0, streams: [], duplicate: false };
    }
    const fresh = events.map((event) => toNewEvent(event, job));
    const options: AppendManyOptions = { condition };
    if (job.commandId !== undefined) options.idempotencyKey = commandKey(job.commandId);
    if (timers || events.length === 0) {
      const id = scheduleId(around.appName, stream);
      const last = fresh.at(-1);
      if (last) last.id = uuid7();
      const envelope = { ...job, causationId: last?.id ?? job.causationId };
      const changes = [...(timers ?? [])];
      options.schedules = changes.flatMap(([name, set]) =>
        set ? [toSchedule(id, name, set.command, set.when, envelope)] : [],
      );
      // Only a request that writes uses up its key. No schedule has the empty name, so this makes a no-op count.
      const cancels = timers ? changes.filter(([, set]) => !set).map(([name]) => name) : [""];
      options.cancelSchedules = cancels.map((name) => ({ id, name }));
    }
    job.waitsFor = "append";
    try {
      const expect = condition ? job.expect : instance.version;
      return await around.store.appendMany([{ stream, events: fresh, expect }], options);
    } catch (error) {
      if (!hasReason(error, condition ? "CONDITION_FAILED" : "WRONG_EXPECTED_VERSION")) throw error;
      job.waitsFor = "store";
      return STALE;
    }
  }

  async #appendInAction(instance: Instance, decided: Deliberation): Promise<AppendManyResult | typeof STALE> {
    let stored: AppendManyResult | typeof STALE | undefined;
    const input = { command: this.job.command.data, events: decided.events as EventMessage[], state: decided.state };
    try {
      await this.target.action?.(input, async () => {
        stored = await this.#append(instance, decided);
        return stored !== STALE && !stored.duplicate;
      });
    } catch (err) {
      if (stored === undefined) throw err;
      const message = "A command's events are stored, but the transaction of its action did not commit.";
      if (stored !== STALE && !stored.duplicate) this.around.logger.error({ stream: this.stream, err }, message);
    }
    return stored ?? STALE;
  }
}

function isThenable(answer: Answer | Promise<Answer>): answer is Promise<Answer> {
  return typeof (answer as Promise<Answer> | undefined)?.then === "function";
}

function checkExpectation(expect: Expectation, { stream, version }: Instance): void {
  const expectedVersion = expect === "no-stream" ? 0 : typeof expect === "number" ? expect : undefined;
  if (expect === "any" || (expect === "exists" ? version > 0 : version === expectedVersion)) return;
  const message = `${quote(stream)} is at version ${version}, and the command expected ${expect}.`;
  const details = { stream, expectedVersion, actualVersion: version };
  throw new DispatchError("WRONG_EXPECTED_VERSION", message, { details });
}

function conflict(type: string, stream: string, attempts: number): DispatchError {
  const message = `${type} lost ${attempts} races for ${quote(stream)}. Nothing was stored; try again.`;
  return new DispatchError("conflict", message, { transient: true, details: { stream } });
}
