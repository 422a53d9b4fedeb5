/** The reasons that a server gives. */
export type ServerReason =
  | "WRONG_EXPECTED_VERSION"
  | "CONDITION_FAILED"
  | "STREAM_DELETED"
  | "SUBSCRIPTION_MISMATCH"
  | "NAMESPACE_NOT_EMPTY"
  | "DUPLICATE_EVENT_ID"
  | "SCHEDULE_EXISTS"
  | "STREAM_NOT_FOUND"
  | "SNAPSHOT_NOT_FOUND"
  | "SUBSCRIPTION_NOT_FOUND"
  | "INVALID_FIELD"
  | "LIMIT_EXCEEDED"
  | "OVERLOADED"
  | "STORAGE_UNAVAILABLE"
  | "SHUTTING_DOWN"
  | "BAD_TOKEN"
  | "NOT_ALLOWED"
  | "INTERNAL";

/** The server's reasons, and the client's own: no server answered, the signal aborted, the store was closed. */
export type Reason = ServerReason | "UNAVAILABLE" | "CANCELLED" | "CLOSED";

/** The values behind an error. Which are set depends on the reason. */
export interface ErrorDetails {
  stream?: string;
  /** Unset when the stream was only expected to exist. */
  expectedVersion?: number;
  actualVersion?: number;
  /** The path of the field at fault, such as `streams[0].events[2].type`. */
  field?: string;
  limit?: number;
  /** The position of an event that fails the condition. */
  position?: number;
  eventId?: string;
  scheduleId?: string;
  scheduleName?: string;
  subscription?: string;
  /** True when a write was sent and its outcome is unknown. Repeat it with the same ids or key. */
  maybeStored?: boolean;
}

/** Every failure of the store. Go by `reason`, never by the message. */
export class FactlineError<R extends string = Reason> extends Error {
  override readonly name: string = "FactlineError";
  readonly reason: R;
  readonly details: ErrorDetails;

  constructor(reason: R, message: string, details: ErrorDetails = {}, options?: ErrorOptions) {
    super(message, options);
    this.reason = reason;
    this.details = details;
  }
}

export function hasReason(error: unknown, ...reasons: Reason[]): error is FactlineError {
  return error instanceof FactlineError && reasons.includes(error.reason);
}
