import type { RecordedEvent } from "../client/events.js";
import { invalidField } from "../errors/fields.js";
import { Message } from "../messages/message.js";
import { backoff } from "../time/backoff.js";
import { type Span, toMillis } from "../time/span.js";

/** A handler's failure on one event. */
export interface Failure {
  error: unknown;
  /** False when the handler returned the error. */
  thrown: boolean;
  /** Which try this was, from 1. */
  attempt: number;
  event: RecordedEvent;
}

/** Try again now or after a span, pass over the event, hold its key for an operator, or stop handling in this app. */
export type Verdict = "retry" | { retry: Span } | "skip" | "park" | "stop";

/** An answer of `undefined` leaves it to the default: back off, and park after 8 attempts. */
export type FailurePolicy<F = Failure, V = Verdict> = (failure: F) => V | undefined | Promise<V | undefined>;

export interface Ruling {
  action: "retry" | "skip" | "park" | "stop";
  delay: number;
}

const ATTEMPTS = 8;

export function toRuling(verdict: Verdict | undefined, attempt: number): Ruling {
  if (verdict === undefined) {
    if (attempt >= ATTEMPTS) return { action: "park", delay: 0 };
    return { action: "retry", delay: Math.round(backoff(attempt, { first: 200, most: 30_000 })) };
  }
  if (verdict === "retry" || verdict === "skip" || verdict === "park" || verdict === "stop") {
    return { action: verdict, delay: 0 };
  }
  const delay = toMillis(verdict?.retry, "retry");
  if (!Number.isFinite(delay)) throw invalidField("retry", "must be finite");
  return { action: "retry", delay };
}

/** Thrown by a handler of the SDK's own that has already asked a policy. */
export class Judged {
  constructor(
    readonly error: unknown,
    readonly verdict: Verdict | undefined,
  ) {}
}

/** An error for a handler that returned a command, as if that would send it. */
export function unsentCommand(returned: unknown, verb: "dispatch" | "send"): Error | undefined {
  const first = Array.isArray(returned) ? returned[0] : returned;
  if (!(first instanceof Message && first.kind === "command")) return undefined;
  return new Error(`A handler returned the command ${first.type}, which does nothing. Call the context's ${verb}.`);
}
