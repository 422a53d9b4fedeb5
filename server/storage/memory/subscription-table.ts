import type { Filter } from "../filter.js";
import type { Hold } from "../subscription-storage.js";

export interface SubscriptionRow {
  revision: number;
  releases: number;
  filters: Filter[];
  /** JSON, so that no caller shares an object with the storage. */
  state: string;
  holds: Map<string, Hold>;
}

/** One namespace's subscriptions, by name. */
export class SubscriptionTable extends Map<string, SubscriptionRow> {}
