import { hasReason } from "../errors/factline-error.js";
import { invalidField } from "../errors/fields.js";
import { SnapshotService } from "../gen/factline/v1/snapshots_pb.js";
import { timestampToDate, toUint64 } from "../wire/scalars.js";
import type { CallOptions, Connection } from "./connection.js";
import { checkPipelinedName, checkString, decodePayload, encodePayload, ownBytes } from "./payload.js";
import type { Pipeline } from "./pipeline.js";

/** A snapshot has no content type, so this metadata entry marks one whose data was given as bytes. */
const BYTES_KEY = "factline.bytes";

export interface NewSnapshot {
  stream: string;
  /** Whose state this is. Stream and kind are the key. */
  kind: string;
  /** The version of the last event folded in. */
  version: number;
  /** Your own number for the shape of `data`. Default: 1. */
  schemaVersion?: number;
  /** Stored like an event's data. */
  data: unknown;
  metadata?: Record<string, string>;
}

export interface Snapshot extends Required<NewSnapshot> {
  recordedAt: Date;
}

export interface Snapshots {
  /** Keeps a later version of the same schema version if there is one. */
  record(snapshot: NewSnapshot, options?: CallOptions): Promise<void>;
  /** Gives `undefined` when there is none, or when `schemaVersion` is given and differs: that one is never decoded. */
  read(stream: string, kind: string, options?: CallOptions & { schemaVersion?: number }): Promise<Snapshot | undefined>;
  delete(stream: string, kind: string, options?: CallOptions): Promise<void>;
}

export function createSnapshots(connection: Connection, pipeline: Pipeline): Snapshots {
  const { method } = SnapshotService;
  return {
    async record({ stream, kind, version, schemaVersion = 1, data, metadata }, { signal } = {}) {
      if (schemaVersion >>> 0 !== schemaVersion) throw invalidField("schemaVersion", "must be a whole number from 0");
      const snapshot = {
        stream: checkString(stream, "stream"),
        kind: checkString(kind, "kind"),
        version: toUint64(version, "version"),
        schemaVersion,
        ...encodePayload(data, data instanceof Uint8Array ? { ...metadata, [BYTES_KEY]: "" } : metadata),
      };
      await connection.call(method.recordSnapshot, { snapshot }, signal);
    },

    async read(stream, kind, { schemaVersion, signal } = {}) {
      const key = { stream: checkPipelinedName(stream, "stream"), kind: checkPipelinedName(kind, "kind") };
      const value = { $typeName: "factline.v1.ReadSnapshotRequest", ...key } as const;
      const { snapshot } = await pipeline.call({ case: "readSnapshot", value }, 2048, signal).catch((error) => {
        if (hasReason(error, "SNAPSHOT_NOT_FOUND")) return { snapshot: undefined };
        throw error;
      });
      if (!snapshot || (schemaVersion ?? snapshot.schemaVersion) !== snapshot.schemaVersion) return undefined;
      const { [BYTES_KEY]: isBytes, ...metadata } = snapshot.metadata;
      return {
        ...key,
        version: Number(snapshot.version),
        schemaVersion: snapshot.schemaVersion,
        data: isBytes === undefined ? decodePayload({ data: snapshot.data, metadata }) : ownBytes(snapshot.data),
        metadata,
        recordedAt: timestampToDate(snapshot.recordedAt),
      };
    },

    async delete(stream, kind, { signal } = {}) {
      const request = { stream: checkString(stream, "stream"), kind: checkString(kind, "kind") };
      await connection.call(method.deleteSnapshot, request, signal);
    },
  };
}
