import type { ScheduleStorage } from "../schedule-storage.js";
import type { Database } from "./database.js";

export function createPostgresSchedules(database: Database): ScheduleStorage {
  return {
    async now() {
      const [row] = await database.query<{ now: number }>("select SCHEMA.to_ms(clock_timestamp()) as now");
      return (row as { now: number }).now;
    },
  };
}
