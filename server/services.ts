import type { Context } from "./context.js";
import { createEvents, type Events } from "./events/index.js";
import { createSchedules, type Schedules } from "./schedules/index.js";
import { createSnapshots, type Snapshots } from "./snapshots/index.js";
import { createSubscriptions, type Subscriptions } from "./subscriptions/index.js";
import { createTransfer, type Transfer } from "./transfer/index.js";

/** A server without its sockets. */
export interface Services {
  context: Context;
  events: Events;
  snapshots: Snapshots;
  subscriptions: Subscriptions;
  schedules: Schedules;
  transfer: Transfer;
  /** Finishes the work in flight and stores checkpoints. It leaves the storage open. */
  close(): Promise<void>;
}

export function createServices(context: Context): Services {
  const events = createEvents(context);
  const subscriptions = createSubscriptions(context, events);
  const schedules = createSchedules(context, events);
  return {
    context,
    events,
    subscriptions,
    schedules,
    snapshots: createSnapshots(context),
    transfer: createTransfer(context),
    async close(): Promise<void> {
      await Promise.all([subscriptions.close(), schedules.close()]);
      await events.close();
    },
  };
}
