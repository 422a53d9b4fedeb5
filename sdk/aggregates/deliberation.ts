import { FactlineError } from "../errors/factline-error.js";
import { invalidField } from "../errors/fields.js";
import { invalidMessage, Rejection } from "../messages/dispatch-error.js";
import type { EventSpec } from "../messages/event.js";
import type { Data } from "../messages/fields.js";
import { asMessage, describeValue, Message, type RuleOptions } from "../messages/message.js";
import type { Read } from "../messages/reader.js";
import { checkScheduleName, type TimerChanges } from "../scheduling/command-schedule.js";
import { type Due, toWhen } from "../scheduling/stored-command.js";
import { detached } from "./copy.js";
import type { Answer, Apply, CommandContext, Identity, Model } from "./model.js";

/** One command on its way to a handler. */
export interface Occasion extends RuleOptions {
  readonly command: Message;
  readonly metadata: Record<string, string>;
  readonly locals: Record<string, unknown>;
  readonly dueAt: Date | undefined;
  readonly signal: AbortSignal;
  now(): number;
  /** Validates a command that is to run later. Throws when it is invalid or has no route. */
  admit(command: unknown): Message;
}

export function identify(identity: Identity, { type, data }: Message): string {
  const id = typeof identity === "string" ? data[identity] : identity(data);
  if (typeof id === "string" ? id.trim() !== "" : Number.isFinite(id) || typeof id === "bigint") return String(id);
  const field = typeof identity === "string" ? identity : "";
  throw invalidMessage("command", type, { [field]: ["The identity is missing or empty"] });
}

export function fold(state: unknown, read: Read<Apply> | undefined, command: Data): unknown {
  const next = read?.target(state, read.data, command);
  if (!(next instanceof Promise)) return next === undefined ? state : next;
  next.catch(() => {});
  throw invalidField("apply", `of ${read?.type} must not be async, since it runs again on every load`);
}

/** Applies an event that is not stored yet. `apply` gets a copy, so that a state never shares an object with it. */
export function foldNew(model: Model, state: unknown, event: Message<EventSpec>, occasion: Occasion): unknown {
  return fold(state, model.reader.readNew(event.spec, detached(event.data), occasion), occasion.command.data);
}

function wrongAnswer({ type }: Message, found: string): FactlineError {
  const advice = "Return events made by calling what event() gave, reject(…) or nothing.";
  const message = `The handler of ${type} returned ${found}. ${advice}`;
  return new FactlineError("INVALID_FIELD", message, { field: "event" });
}

/** A handler's context, which gathers what it decides. */
export class Deliberation implements CommandContext<unknown> {
  readonly events: Message<EventSpec>[] = [];
  timers: TimerChanges | undefined;
  state: unknown;
  readonly id: string;
  readonly version: number;
  readonly #model: Model;
  readonly #occasion: Occasion;
  #now: Date | undefined;
  #broken: { error: unknown } | undefined;

  constructor(model: Model, occasion: Occasion, id: string, version: number, state: unknown) {
    this.#model = model;
    this.#occasion = occasion;
    this.id = id;
    this.version = version;
    this.state = state;
  }

  get now(): Date {
    this.#now ??= new Date(this.#occasion.now());
    return this.#now;
  }

  get dueAt(): Date | undefined {
    return this.#occasion.dueAt;
  }

  get effectiveAt(): Date | undefined {
    return this.#occasion.effectiveAt;
  }

  get metadata(): Record<string, string> {
    return this.#occasion.metadata;
  }

  get locals(): Record<string, unknown> {
    return this.#occasion.locals;
  }

  get signal(): AbortSignal {
    return this.#occasion.signal;
  }

  readonly emit = (event: unknown): unknown => {
    try {
      const valid = asMessage<EventSpec>(event, "event").validated(this.#occasion);
      this.state = foldNew(this.#model, this.state, valid, this.#occasion);
      this.events.push(valid);
      return this.state;
    } catch (error) {
      // The state may be half changed, so the command fails even if its handler catches this.
      this.#broken ??= { error };
      throw error;
    }
  };

  get schedule(): (name: string, command: unknown, due: Due) => void {
    return (name, command, due) => {
      const timer = { command: this.#occasion.admit(command), when: toWhen(due, this.now.getTime()) };
      this.timers = (this.timers ?? new Map()).set(checkScheduleName(name), timer);
    };
  }

  get cancel(): (name: string) => void {
    return (name) => {
      this.timers = (this.timers ?? new Map()).set(checkScheduleName(name), undefined);
    };
  }

  /** Takes the handler's answer. Throws a rejection, and whatever else keeps the events from being stored. */
  conclude(answer: Answer): void {
    if (answer instanceof Rejection || answer instanceof Error) throw answer;
    if (this.#broken) throw this.#broken.error;
    if (answer === undefined || answer === null) return;
    if (answer === this.state) {
      // An arrow function that only emits returns what `emit` gave.
      if (this.events.length > 0) return;
      throw wrongAnswer(this.#occasion.command, "its state");
    }
    for (const event of Array.isArray(answer) ? answer : [answer]) {
      if (!(event instanceof Message && event.kind === "event"))
        throw wrongAnswer(this.#occasion.command, describeValue(event));
      this.emit(event);
    }
  }
}
