import type { Storage } from "../storage.js";
import { createPostgresAdmin } from "./admin.js";
import { openDatabase } from "./database.js";
import { createPostgresEvents } from "./events.js";
import { migrate } from "./migrate.js";
import { openPostgresNotices } from "./notices.js";
import { createPostgresSchedules } from "./schedules.js";
import { createPostgresSnapshots } from "./snapshots.js";
import { createPostgresSubscriptions } from "./subscriptions.js";
import { createPostgresTransfer } from "./transfer.js";

/** Connects, and brings the schema up to date. Rejects with a `StartError`. */
export async function openPostgresStorage(url: string, schema: string): Promise<Storage> {
  const database = await openDatabase(url, schema);
  try {
    await migrate(database);
    const notices = await openPostgresNotices(database);
    return {
      events: createPostgresEvents(database),
      snapshots: createPostgresSnapshots(database),
      subscriptions: createPostgresSubscriptions(database),
      schedules: createPostgresSchedules(database),
      admin: createPostgresAdmin(database),
      transfer: createPostgresTransfer(database),
      notices,
      async close(): Promise<void> {
        await notices.close();
        await database.close();
      },
    };
  } catch (error) {
    await database.close();
    throw error;
  }
}
