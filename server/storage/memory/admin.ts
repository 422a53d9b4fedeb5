import type { Clock } from "../../../sdk/time/clock.js";
import type { AdminStorage } from "../admin-storage.js";
import type { MemoryNamespaces } from "./namespaces.js";

export function createMemoryAdmin(_namespaces: MemoryNamespaces, _clock: Clock): AdminStorage {
  return { ping: async () => {} };
}
