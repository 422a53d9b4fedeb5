import type { Clock } from "../../../sdk/time/clock.js";
import type { TransferStorage } from "../transfer-storage.js";
import type { MemoryNamespaces } from "./namespaces.js";

export function createMemoryTransfer(_namespaces: MemoryNamespaces, _clock: Clock): TransferStorage {
  return {};
}
