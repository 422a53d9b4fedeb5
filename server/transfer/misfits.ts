import { FactlineError } from "../../sdk/errors/factline-error.js";
import { invalidField } from "../../sdk/errors/fields.js";
import { duplicateEventId, streamDeleted } from "../storage/refusals.js";
import type { Misfit } from "../storage/transfer-storage.js";

/** Explains why the storage refused a line. `eventId` is set for an event's. */
export function misfitError({ misfit }: Misfit, stream: string, eventId: string | undefined): FactlineError {
  switch (misfit) {
    case "position":
      return invalidField("position", "must be greater than that of the event before");
    case "version":
      return invalidField("version", "must follow that of the stream's event before");
    case "time":
      return invalidField("recordedAt", "must not be earlier than that of the event before");
    case "pastEnd":
      return invalidField("record", "refers to an event that the export does not hold");
    case "deleted":
      return streamDeleted(stream);
    case "taken":
      return eventId ? duplicateEventId(eventId) : invalidField("record", "has the same key as an earlier line");
  }
}

export function notEmpty(begun: boolean): FactlineError {
  const cause = begun ? "holds another import, or was written to during this one" : "is not empty";
  return new FactlineError("NAMESPACE_NOT_EMPTY", `The namespace ${cause}. Import into a new one, with --namespace.`);
}
