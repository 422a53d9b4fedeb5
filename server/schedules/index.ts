import type { Context } from "../context.js";
import type { Events } from "../events/index.js";

export interface Schedules {
  close(): Promise<void>;
}

export function createSchedules(_context: Context, _events: Events): Schedules {
  return { close: async () => {} };
}
