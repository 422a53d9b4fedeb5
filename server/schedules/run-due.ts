import { setImmediate } from "node:timers/promises";
import { FactlineError } from "../../sdk/errors/factline-error.js";
import type { Context } from "../context.js";
import type { DueSchedule, Place } from "../storage/schedule-storage.js";
import { fire } from "./fire.js";
import { nextOccurrence } from "./occurrences.js";
import { BATCH, plan } from "./plan.js";

/** The most occurrences that one call fires beyond each schedule's first. Those are bounded by what is stored. */
const MOST_REPEATS = 100_000;

/** Fires every occurrence up to `until`, in due order, and gives how many. Too many are refused before any fires. */
export async function runDue(context: Context, namespace: string, until: number, signal: AbortSignal): Promise<number> {
  // Clients may go on scheduling while this runs, and it must still end.
  const most = (await countDue(context, namespace, until, signal)) + MOST_REPEATS;
  let fired = 0;
  while (true) {
    signal.throwIfAborted();
    const { schedules } = await context.storage.schedules.due(namespace, until, BATCH.steps);
    if (schedules.length === 0) return fired;
    if (fired >= most) throw tooMany();
    const steps = plan(schedules, { until, upSince: undefined });
    fired += (await fire(context, namespace, steps, true)).fired;
    if (steps.length === BATCH.steps) await setImmediate();
  }
}

async function countDue({ storage }: Context, namespace: string, until: number, signal: AbortSignal): Promise<number> {
  const size = 2000;
  let firsts = 0;
  let repeats = 0;
  let after: Place | undefined;
  do {
    signal.throwIfAborted();
    const { schedules } = await storage.schedules.due(namespace, until, size, after);
    firsts += schedules.length;
    for (const schedule of schedules) {
      repeats += countRepeats(schedule, until, MOST_REPEATS + 1 - repeats);
      if (repeats > MOST_REPEATS) throw tooMany();
    }
    after = schedules[size - 1];
  } while (after);
  return firsts + repeats;
}

function countRepeats({ cron, nextAt }: DueSchedule, until: number, most: number): number {
  if (!cron) return 0;
  let count = 0;
  try {
    let time = nextOccurrence(cron, nextAt);
    while (time !== undefined && time <= until && ++count < most) time = nextOccurrence(cron, time);
  } catch {
    // Firing will pause a schedule whose cron cannot be read.
  }
  return count;
}

function tooMany(): FactlineError {
  const message = `until is so far ahead that schedules would repeat more than ${MOST_REPEATS} times. Go in shorter steps.`;
  return new FactlineError("LIMIT_EXCEEDED", message, { field: "until", limit: MOST_REPEATS });
}
