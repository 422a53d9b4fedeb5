import type { TransferStorage } from "../transfer-storage.js";
import type { Database } from "./database.js";

export function createPostgresTransfer(_database: Database): TransferStorage {
  return {};
}
