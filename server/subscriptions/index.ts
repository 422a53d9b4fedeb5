import type { Context } from "../context.js";
import type { Events } from "../events/index.js";

export interface Subscriptions {
  close(): Promise<void>;
}

export function createSubscriptions(_context: Context, _events: Events): Subscriptions {
  return { close: async () => {} };
}
