import type { SubscriptionStorage } from "../subscription-storage.js";
import type { Database } from "./database.js";

export function createPostgresSubscriptions(_database: Database): SubscriptionStorage {
  return {};
}
