import { uuid7 } from "../../sdk/wire/uuid.js";
import { type DueSchedule, indexAfter, type Step } from "../storage/schedule-storage.js";
import { nextOccurrence } from "./occurrences.js";

/** The most that one transaction fires. Appends wait for it, and get their turn before the next. */
export const BATCH = { steps: 250, bytes: 2 * 1024 * 1024 };

/** An occurrence from before this server was up is missed once it is this late. Until then another may be on it. */
const GRACE_AFTER_START = 1000;
/** A server that is up is merely busy until it is this late. Past that it was frozen or suspended. */
const GRACE_WHILE_UP = 60_000;

export interface PlanOptions {
  /** Plan the occurrences up to this time. */
  until: number;
  /** Since when this server has been able to fire. Unset: nothing counts as missed. */
  upSince: number | undefined;
}

/** The next steps, in due order. `due` is the start of what is due, in order, and at most one batch long. */
export function plan(due: readonly DueSchedule[], options: PlanOptions): Step[] {
  const queue = [...due];
  // Schedules that were not read may come right after this one.
  const lastKnown = due[BATCH.steps - 1];
  const steps: Step[] = [];
  let bytes = 0;
  for (let schedule = queue.shift(); schedule; schedule = queue.shift()) {
    const step = stepOf(schedule, options);
    steps.push(step);
    bytes += schedule.bytes;
    if (schedule === lastKnown || steps.length >= BATCH.steps || bytes >= BATCH.bytes) break;
    if (typeof step.outcome !== "number" || step.outcome > options.until) continue;
    const again = { ...schedule, nextAt: step.outcome };
    queue.splice(indexAfter(queue, again), 0, again);
  }
  return steps;
}

function stepOf(schedule: DueSchedule, options: PlanOptions): Step {
  const { id, name, nextAt, revision, cron, missed } = schedule;
  const target = { id, name, nextAt, revision };
  if (!cron) return { ...target, eventId: uuid7(), outcome: "remove" };
  const lapsed = missed !== "all" && isMissed(schedule, options);
  try {
    const outcome = nextOccurrence(cron, lapsed ? options.until - 1 : nextAt) ?? "remove";
    return { ...target, eventId: lapsed && missed === "skip" ? undefined : uuid7(), outcome };
  } catch {
    // A server with newer zone data may have accepted what this one cannot read.
    return { ...target, eventId: undefined, outcome: "pause" };
  }
}

function isMissed({ nextAt, resumedAt }: DueSchedule, { until: now, upSince }: PlanOptions): boolean {
  if (upSince === undefined) return false;
  const late = now - nextAt;
  if (resumedAt !== undefined && nextAt < resumedAt && late > 0) return true;
  return late > (nextAt < upSince ? GRACE_AFTER_START : GRACE_WHILE_UP);
}
