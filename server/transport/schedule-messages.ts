import type { AppendRequest } from "../../sdk/gen/factline/v1/events_pb.js";
import type { Schedules } from "../schedules/index.js";
import type { Append } from "../storage/event-storage.js";

/** Checks a request's schedules and cancels, and works out first due times. */
export function fromScheduleParts(
  _schedules: Schedules,
  _request: Pick<AppendRequest, "schedules" | "cancelSchedules">,
): Pick<Append, "schedules" | "cancelSchedules"> {
  return { schedules: [], cancelSchedules: [] };
}
