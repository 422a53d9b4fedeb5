import { FactlineError } from "../../sdk/errors/factline-error.js";
import { quote, within } from "../../sdk/errors/fields.js";
import { LIMITS } from "../../sdk/wire/limits.js";
import type { Context } from "../context.js";
import { checkMetadata, checkName, checkSize } from "../events/rules.js";
import type { NewSnapshot, Snapshot } from "../storage/snapshot-storage.js";

export interface Snapshots {
  record(namespace: string, snapshot: NewSnapshot): Promise<void>;
  read(namespace: string, stream: string, kind: string): Promise<Snapshot>;
  delete(namespace: string, stream: string, kind: string): Promise<void>;
}

export function createSnapshots({ storage }: Context): Snapshots {
  return {
    async record(namespace, snapshot) {
      within("snapshot", () => checkSnapshot(snapshot));
      await storage.snapshots.record(namespace, snapshot);
    },

    async read(namespace, stream, kind) {
      checkKey(stream, kind);
      const snapshot = await storage.snapshots.read(namespace, stream, kind);
      if (snapshot) return snapshot;
      const message = `Stream ${quote(stream)} has no snapshot of kind ${quote(kind)}. Read its events from the start.`;
      throw new FactlineError("SNAPSHOT_NOT_FOUND", message, { stream });
    },

    async delete(namespace, stream, kind) {
      checkKey(stream, kind);
      await storage.snapshots.delete(namespace, stream, kind);
    },
  };
}

export function checkSnapshot({ stream, kind, data, metadata }: NewSnapshot): void {
  checkKey(stream, kind);
  checkSize("data", data.length, LIMITS.snapshotData);
  checkMetadata("metadata", metadata);
}

function checkKey(stream: string, kind: string): void {
  checkName("stream", stream);
  checkName("kind", kind);
}
