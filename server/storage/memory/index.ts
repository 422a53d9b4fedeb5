import type { Clock } from "../../../sdk/time/clock.js";
import { createLocalNotices } from "../notices.js";
import type { Storage } from "../storage.js";
import { createMemoryAdmin } from "./admin.js";
import { createMemoryEvents } from "./events.js";
import { MemoryNamespaces } from "./namespaces.js";
import { createMemorySchedules } from "./schedules.js";
import { createMemorySnapshots } from "./snapshots.js";
import { createMemorySubscriptions } from "./subscriptions.js";
import { createMemoryTransfer } from "./transfer.js";

/** A storage for tests and simulations. Several servers in one process may share it. */
export function createMemoryStorage(clock: Clock): Storage {
  const namespaces = new MemoryNamespaces();
  return {
    events: createMemoryEvents(namespaces, clock),
    snapshots: createMemorySnapshots(namespaces, clock),
    subscriptions: createMemorySubscriptions(namespaces, clock),
    schedules: createMemorySchedules(namespaces, clock),
    admin: createMemoryAdmin(namespaces, clock),
    transfer: createMemoryTransfer(namespaces, clock),
    notices: createLocalNotices(),
    close: async () => {},
  };
}
