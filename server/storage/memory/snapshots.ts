import type { Clock } from "../../../sdk/time/clock.js";
import { snapshotPastEnd, streamDeleted } from "../refusals.js";
import type { Snapshot, SnapshotStorage } from "../snapshot-storage.js";
import type { MemoryNamespaces } from "./namespaces.js";

export function createMemorySnapshots(namespaces: MemoryNamespaces, clock: Clock): SnapshotStorage {
  return {
    async record(name, snapshot) {
      const { log, snapshots } = namespaces.write(name);
      const { stream, kind } = snapshot;
      if (log.isDeleted(stream)) throw streamDeleted(stream);
      if (snapshot.version > log.version(stream)) throw snapshotPastEnd(stream, log.version(stream));
      const kinds = snapshots.get(stream) ?? new Map<string, Snapshot>();
      const stored = kinds.get(kind);
      if (stored?.schemaVersion === snapshot.schemaVersion && stored.version > snapshot.version) return;
      const own = { ...snapshot, data: new Uint8Array(snapshot.data), recordedAt: Math.floor(clock.now()) };
      snapshots.set(stream, kinds.set(kind, own));
    },

    read: async (name, stream, kind) => namespaces.read(name).snapshots.get(stream)?.get(kind),

    async delete(name, stream, kind) {
      const { snapshots } = namespaces.read(name);
      snapshots.get(stream)?.delete(kind);
      if (snapshots.get(stream)?.size === 0) snapshots.delete(stream);
    },
  };
}
