export interface NewSnapshot {
  stream: string;
  kind: string;
  version: number;
  schemaVersion: number;
  data: Uint8Array;
  metadata: Record<string, string>;
}

export interface Snapshot extends NewSnapshot {
  recordedAt: number;
}

export interface SnapshotStorage {
  /**
   * Keeps a later version of the same schema version if there is one.
   * Throws a refusal when the stream is deleted or ends before the snapshot's version.
   */
  record(namespace: string, snapshot: NewSnapshot): Promise<void>;
  read(namespace: string, stream: string, kind: string): Promise<Snapshot | undefined>;
  delete(namespace: string, stream: string, kind: string): Promise<void>;
}
