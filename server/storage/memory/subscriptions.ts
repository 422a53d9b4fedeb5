import type { Clock } from "../../../sdk/time/clock.js";
import type { SubscriptionStorage } from "../subscription-storage.js";
import type { MemoryNamespaces } from "./namespaces.js";

export function createMemorySubscriptions(_namespaces: MemoryNamespaces, _clock: Clock): SubscriptionStorage {
  return {};
}
