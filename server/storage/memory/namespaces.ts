import type { AppendResult } from "../event-storage.js";
import type { Snapshot } from "../snapshot-storage.js";
import { MemoryLog } from "./log.js";
import { ScheduleTable } from "./schedule-table.js";
import { SubscriptionTable } from "./subscription-table.js";

export class MemoryNamespace {
  readonly log = new MemoryLog();
  readonly idempotencyKeys = new Map<string, AppendResult>();
  /** By stream, then by kind. */
  readonly snapshots = new Map<string, Map<string, Snapshot>>();
  readonly schedules = new ScheduleTable();
  readonly subscriptions = new SubscriptionTable();
}

export class MemoryNamespaces {
  readonly all = new Map<string, MemoryNamespace>();

  /** An unknown namespace reads as an empty one, and is not kept. */
  read(name: string): MemoryNamespace {
    return this.all.get(name) ?? new MemoryNamespace();
  }

  write(name: string): MemoryNamespace {
    const namespace = this.read(name);
    this.all.set(name, namespace);
    return namespace;
  }
}
