import { FactlineError } from "../../sdk/errors/factline-error.js";
import { quote } from "../../sdk/errors/fields.js";
import type { Expectation } from "./event-storage.js";

export function wrongExpectedVersion(stream: string, expected: Expectation, actualVersion: number): FactlineError {
  const wanted = expected === "exists" ? "to exist" : expected === 0 ? "not to exist" : `at version ${expected}`;
  const found = actualVersion === 0 ? "does not exist" : `is at version ${actualVersion}`;
  return new FactlineError(
    "WRONG_EXPECTED_VERSION",
    `Stream ${quote(stream)} was expected ${wanted}, but ${found}. Read it again and decide anew.`,
    typeof expected === "number" ? { stream, expectedVersion: expected, actualVersion } : { stream, actualVersion },
  );
}

export function conditionFailed(position: number): FactlineError {
  const message = `The event at position ${position} matches the condition. Read again and decide anew.`;
  return new FactlineError("CONDITION_FAILED", message, { position });
}

export function streamDeleted(stream: string): FactlineError {
  const message = `Stream ${quote(stream)} was deleted, for good. Use another name.`;
  return new FactlineError("STREAM_DELETED", message, { stream });
}

export function streamNotFound(stream: string): FactlineError {
  const message = `Stream ${quote(stream)} does not exist. Check its name and the namespace.`;
  return new FactlineError("STREAM_NOT_FOUND", message, { stream });
}

export function duplicateEventId(eventId: string): FactlineError {
  const message = `Event id ${eventId} is already in use, and this is no exact repeat. Give each event an id of its own.`;
  return new FactlineError("DUPLICATE_EVENT_ID", message, { eventId });
}

export function scheduleExists(scheduleId: string, scheduleName: string): FactlineError {
  return new FactlineError(
    "SCHEDULE_EXISTS",
    `A schedule with id ${quote(scheduleId)} and name ${quote(scheduleName)} is pending. Cancel it, or set replace.`,
    { scheduleId, scheduleName },
  );
}

export function snapshotPastEnd(stream: string, actualVersion: number): FactlineError {
  const field = "snapshot.version";
  const message = `${field} is past the end of stream ${quote(stream)}, which is at version ${actualVersion}.`;
  return new FactlineError("INVALID_FIELD", message, { field, stream, actualVersion });
}
