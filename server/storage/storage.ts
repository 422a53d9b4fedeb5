import type { AdminStorage } from "./admin-storage.js";
import type { EventStorage } from "./event-storage.js";
import type { Notices } from "./notices.js";
import type { ScheduleStorage } from "./schedule-storage.js";
import type { SnapshotStorage } from "./snapshot-storage.js";
import type { SubscriptionStorage } from "./subscription-storage.js";
import type { TransferStorage } from "./transfer-storage.js";

/** Everything that outlives a server. Any call may reject with `STORAGE_UNAVAILABLE`, its outcome unknown. */
export interface Storage {
  events: EventStorage;
  snapshots: SnapshotStorage;
  subscriptions: SubscriptionStorage;
  schedules: ScheduleStorage;
  admin: AdminStorage;
  transfer: TransferStorage;
  notices: Notices;
  close(): Promise<void>;
}
