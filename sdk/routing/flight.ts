import type { Job } from "../aggregates/execution.js";
import type { Expectation } from "../client/append.js";
import { DispatchError } from "../messages/dispatch-error.js";
import type { Envelope } from "../messages/envelope.js";
import type { Message } from "../messages/message.js";
import type { Clock } from "../time/clock.js";
import type { Dispatch, DispatchOptions } from "./dispatch-types.js";

/** What a flight needs of its app. */
export interface Host {
  readonly namespace: string;
  readonly clock: Clock;
  readonly locals: Record<string, unknown> | undefined;
  /** What has kept calls from the store, if none has got through since. */
  readonly outage: Error | undefined;
  admit(command: unknown): Message;
}

/** Where a command comes from. */
export interface Source {
  origin: Dispatch["origin"];
  dueAt?: Date | undefined;
}

/** One dispatch, from the call to its outcome. */
export class Flight implements Job {
  command: Message;
  readonly namespace: string;
  readonly commandId: string | undefined;
  readonly correlationId: string;
  readonly causationId: string;
  readonly effectiveAt: Date | undefined;
  readonly metadata: Record<string, string>;
  readonly locals: Record<string, unknown>;
  readonly expect: Expectation | undefined;
  readonly origin: Source["origin"];
  readonly dueAt: Date | undefined;
  waitsFor: Job["waitsFor"] = "user";
  readonly #host: Host;
  #abandoned: DispatchError | undefined;
  #controller: AbortController | undefined;
  #onAbandon: ((error: DispatchError) => void) | undefined;

  constructor(host: Host, command: Message, options: DispatchOptions, envelope: Envelope, source: Source) {
    this.#host = host;
    this.command = command;
    this.namespace = host.namespace;
    this.commandId = options.commandId;
    this.correlationId = envelope.correlationId;
    this.causationId = envelope.causationId;
    this.effectiveAt = envelope.effectiveAt;
    this.metadata = envelope.metadata;
    this.locals = { ...host.locals, ...options.locals };
    this.expect = options.expect;
    this.origin = source.origin;
    this.dueAt = source.dueAt;
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#abandoned) this.#controller.abort(this.#abandoned);
    return this.#controller.signal;
  }

  now(): number {
    return this.#host.clock.now();
  }

  admit(command: unknown): Message {
    return this.#host.admit(command);
  }

  /** The caller stops waiting. Unless its append is already on the way, the command will never be stored. */
  abandon(reason: "timeout" | "CANCELLED"): DispatchError {
    const maybeStored = this.waitsFor === "append";
    const what = `${this.command.type} ${reason === "timeout" ? "timed out" : "was cancelled"}.`;
    const fate = maybeStored ? "It may have been stored; a commandId makes a repeat safe." : "Nothing was stored.";
    const transient = reason === "timeout" && this.waitsFor !== "user";
    const cause = transient ? this.#host.outage : undefined;
    const message = [what, fate, cause?.message].filter(Boolean).join(" ");
    this.#abandoned ??= new DispatchError(reason, message, { details: { maybeStored }, transient, cause });
    this.#controller?.abort(this.#abandoned);
    this.#onAbandon?.(this.#abandoned);
    return this.#abandoned;
  }

  checkWanted(): void {
    if (this.#abandoned) throw this.#abandoned;
  }

  whileWanted<T>(work: PromiseLike<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#onAbandon = reject;
      work.then(resolve, reject);
    });
  }
}
