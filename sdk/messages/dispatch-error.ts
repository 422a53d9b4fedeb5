import { isTransient } from "../client/connection.js";
import { type ErrorDetails, FactlineError, hasReason } from "../errors/factline-error.js";
import { describeIssues, type Issues } from "./fields.js";

interface Extras {
  details?: ErrorDetails;
  issues?: Issues;
  rejected?: boolean;
  transient?: boolean;
  data?: unknown;
  cause?: unknown;
}

/** Why a command took no effect. `dispatch` throws it and `tryDispatch` returns it. */
export class DispatchError extends FactlineError<string> {
  override readonly name: string = "DispatchError";
  readonly ok: false = false;
  /** True when a handler or middleware said no. `reason` is then its own. */
  readonly rejected: boolean;
  /** True when the command itself is not at fault, so that the same one may succeed later. */
  readonly transient: boolean;
  /** What is wrong with each field. Empty unless `reason` is `invalid` or `invalid_event`. */
  readonly issues: Issues;
  /** What was given to `reject` besides the reason. */
  readonly data: unknown;

  constructor(reason: string, message: string, extras: Extras = {}) {
    super(reason, message, extras.details, extras.cause === undefined ? undefined : { cause: extras.cause });
    this.rejected = extras.rejected ?? false;
    this.transient = extras.transient ?? false;
    this.issues = extras.issues ?? {};
    this.data = extras.data;
  }
}

/** A handler's no. Make one with `reject`. */
export class Rejection {
  readonly kind: "rejection" = "rejection";
  constructor(
    readonly reason: string,
    readonly data: unknown,
  ) {}
}

/** Return this from a handler or middleware to refuse the command. Nothing is stored. */
export function reject(reason: string, data?: unknown): Rejection {
  return new Rejection(reason, data);
}

export function invalidMessage(kind: "command" | "event", type: string, issues: Issues): DispatchError {
  const reason = kind === "command" ? "invalid" : "invalid_event";
  return new DispatchError(reason, `${type} is invalid. ${describeIssues(issues)}`, { issues });
}

/** Whatever ended a command of `type`, as the one class that callers see. */
export function toDispatchError(failure: unknown, type: string): DispatchError {
  if (failure instanceof DispatchError) return failure;
  if (failure instanceof Rejection) {
    const { reason, data } = failure;
    return new DispatchError(reason, `${type} was rejected: ${reason}.`, { rejected: true, data });
  }
  if (failure instanceof FactlineError) {
    const extras = { details: failure.details, transient: isPassing(failure), cause: failure };
    return new DispatchError(failure.reason, failure.message, extras);
  }
  const said = failure instanceof Error ? failure.message : String(failure);
  return new DispatchError("crashed", `Handling ${type} threw: ${said}`, { cause: failure });
}

/** True for a failure of the surroundings, which says nothing about the event or command at hand. */
export function isPassing(error: unknown): boolean {
  return error instanceof DispatchError ? error.transient : isTransient(error) || hasReason(error, "CLOSED");
}
