export interface AdminStorage {
  /** Resolves when the storage answers. */
  ping(): Promise<void>;
}
