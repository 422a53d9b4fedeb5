import { hasReason } from "../../sdk/errors/factline-error.js";
import { type Context, describeFailure } from "../context.js";
import type { Step } from "../storage/schedule-storage.js";

export interface Firing {
  /** How many steps took effect here. The others lost to a cancel, a pause, a replacement or another server. */
  taken: number;
  fired: number;
}

/** Takes the steps and wakes the readers. A schedule that the storage cannot fire is paused, and blocks no other. */
export async function fire(context: Context, namespace: string, steps: Step[], early: boolean): Promise<Firing> {
  const { storage, monitor, logger } = context;
  try {
    const { taken, fired, head, recordedAt } = await storage.schedules.step(namespace, steps, early);
    if (fired.length > 0) storage.notices.send({ topic: "events", namespace, value: head });
    if (!early) for (const due of fired) monitor.fired(recordedAt - due);
    for (const { id, name, outcome } of steps) {
      if (outcome === "pause") logger.error({ namespace, id, name }, "paused a schedule that cannot fire");
    }
    return { taken, fired: fired.length };
  } catch (error) {
    const [first] = steps as [Step];
    if (hasReason(error, "STORAGE_UNAVAILABLE") || (steps.length === 1 && first.outcome === "pause")) throw error;
    if (steps.length === 1) {
      logger.error(describeFailure(error), "could not fire a schedule");
      return fire(context, namespace, [{ ...first, eventId: undefined, outcome: "pause" }], early);
    }
    const half = steps.length >> 1;
    const former = await fire(context, namespace, steps.slice(0, half), early);
    const latter = await fire(context, namespace, steps.slice(half), early);
    return { taken: former.taken + latter.taken, fired: former.fired + latter.fired };
  }
}
