import type { AdminStorage } from "../admin-storage.js";
import type { Database } from "./database.js";

export function createPostgresAdmin(database: Database): AdminStorage {
  return { ping: async () => void (await database.query("select 1")) };
}
