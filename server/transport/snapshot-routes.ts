import { invalidField } from "../../sdk/errors/fields.js";
import { SnapshotService, type Snapshot as WireSnapshot } from "../../sdk/gen/factline/v1/snapshots_pb.js";
import { fromUint64, toTimestamp } from "../../sdk/wire/scalars.js";
import type { Services } from "../services.js";
import type { NewSnapshot, Snapshot } from "../storage/snapshot-storage.js";
import { type Route, route } from "./route.js";

export function snapshotRoutes({ snapshots }: Services): Route[] {
  const { method } = SnapshotService;
  return [
    route(method.recordSnapshot, "write", async ({ snapshot }, { namespace }) => {
      if (!snapshot) throw invalidField("snapshot", "must be set");
      await snapshots.record(namespace, fromSnapshot(snapshot));
      return {};
    }),

    route(method.readSnapshot, "read", async ({ stream, kind }, { namespace }) => ({
      snapshot: toSnapshot(await snapshots.read(namespace, stream, kind)),
    })),

    route(method.deleteSnapshot, "write", async ({ stream, kind }, { namespace }) => {
      await snapshots.delete(namespace, stream, kind);
      return {};
    }),
  ];
}

function fromSnapshot({ stream, kind, version, schemaVersion, data, metadata }: WireSnapshot): NewSnapshot {
  return { stream, kind, version: fromUint64(version), schemaVersion, data, metadata };
}

export function toSnapshot(snapshot: Snapshot): WireSnapshot {
  const { version, recordedAt } = snapshot;
  return {
    ...snapshot,
    $typeName: "factline.v1.Snapshot",
    version: BigInt(version),
    recordedAt: toTimestamp(recordedAt),
  };
}
