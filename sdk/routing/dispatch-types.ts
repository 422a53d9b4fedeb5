import type { Executed } from "../aggregates/repeat.js";
import type { Expectation } from "../client/append.js";
import type { Known } from "../errors/options.js";
import type { DispatchError, Rejection } from "../messages/dispatch-error.js";
import type { Data } from "../messages/fields.js";
import type { CommandMessage } from "../messages/message.js";
import type { Span } from "../time/span.js";

/** Whom to wait for once the events are stored: nobody, all that are marked strong, or those named. */
export type Consistency = "eventual" | "strong" | readonly string[];

export interface DispatchDefaults {
  /** Stored with every event. The app's and the call's are merged. */
  metadata?: Record<string, string>;
  /** Values for rules, middleware and handlers, never stored. The app's and the call's are merged. */
  locals?: Record<string, unknown>;
  /** For the whole dispatch, the wait for consistency included. It may be `Infinity`. Default: 5 s. */
  timeout?: Span;
  /** Default: `"eventual"`. */
  consistency?: Consistency;
}

export interface DispatchOptions extends DispatchDefaults {
  /** A repeat with the same id stores nothing and gets the first result. Default: none. */
  commandId?: string;
  /** Default: that of the event being handled, or a new one. */
  correlationId?: string;
  /** Default: the id of the event being handled, or `commandId`, or a new one. */
  causationId?: string;
  /** Fail with `WRONG_EXPECTED_VERSION` unless the stream is like this. Default: `"any"`. */
  expect?: Expectation;
  /** When the events hold in the world. Default: when they are recorded. */
  effectiveAt?: Date;
  /** Aborting it ends the dispatch with `CANCELLED`, as a timeout would. */
  signal?: AbortSignal;
}

export const DEFAULTS: Known<DispatchDefaults> = { metadata: 1, locals: 1, timeout: 1, consistency: 1 };

export const DISPATCH_OPTIONS: Known<DispatchOptions> = {
  ...DEFAULTS,
  commandId: 1,
  correlationId: 1,
  causationId: 1,
  expect: 1,
  effectiveAt: 1,
  signal: 1,
};

export interface DispatchResult<State = unknown> extends Executed<State> {
  ok: true;
  /** Those that `consistency` asked for and that had not handled the events in time. */
  behind: string[];
}

export type Outcome<State = unknown> = DispatchResult<State> | DispatchError;

/** A dispatch as middleware sees it. */
export interface Dispatch {
  /** As the caller made it, and after `validation` with its defaults filled in. */
  command: CommandMessage<string, Data>;
  /** Who sent it: your code, a process (its timers too), or a schedule. The last two bring no `locals` of their own. */
  readonly origin: "call" | "process" | "schedule";
  readonly namespace: string;
  readonly commandId: string | undefined;
  readonly correlationId: string;
  readonly causationId: string;
  readonly effectiveAt: Date | undefined;
  /** Entries added here are stored with the events. */
  readonly metadata: Record<string, string>;
  readonly locals: Record<string, unknown>;
}

/** Runs around a dispatch. `next` never rejects: a failure is its outcome. Return a rejection to halt. */
export type Middleware = (
  dispatch: Dispatch,
  next: () => Promise<Outcome>,
) => Outcome | Rejection | Promise<Outcome | Rejection>;
