import type { Clock } from "../../../sdk/time/clock.js";
import type { ScheduleStorage } from "../schedule-storage.js";
import type { MemoryNamespaces } from "./namespaces.js";

export function createMemorySchedules(_namespaces: MemoryNamespaces, clock: Clock): ScheduleStorage {
  return { now: async () => clock.now() };
}
