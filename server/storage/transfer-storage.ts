import type { NewEvent, RecordedEvent } from "./event.js";
import type { StreamVersion } from "./event-storage.js";
import type { PendingSchedule } from "./schedule-storage.js";
import type { Snapshot } from "./snapshot-storage.js";

/** An idempotency key, with the result that a repeat gets. */
export interface UsedKey {
  key: string;
  position: number;
  streams: StreamVersion[];
}

/** What a namespace holds besides its subscriptions. */
export type Item =
  | { record: "event"; value: RecordedEvent }
  | { record: "snapshot"; value: Snapshot }
  | { record: "schedule"; value: PendingSchedule }
  | { record: "idempotencyKey"; value: UsedKey };

/** A namespace as it was at one moment. */
export interface Frozen {
  head: number;
  /** The events in position order, then the rest. Read it once. */
  pages: AsyncIterable<Item[]> | Iterable<Item[]>;
  release(): Promise<void>;
}

export interface Progress {
  exportId: string;
  /** How many of the export's lines are stored. */
  stored: number;
  finished: boolean;
}

export interface RestoreBatch {
  exportId: string;
  /** The batch has no effect unless exactly this many lines are stored. */
  offset: number;
  /** One for each line; null for a line with nothing to store here. */
  items: (Item | null)[];
  last: boolean;
}

export interface PlainEvent extends NewEvent {
  stream: string;
}

/** Why the item at `index` does not fit what is stored. */
export interface Misfit {
  misfit: "position" | "version" | "time" | "pastEnd" | "deleted" | "taken";
  index: number;
}

/** `occupied`: the namespace holds something that did not come from this export. */
export type Restored = { stored: number; finished: boolean; head: number } | Misfit | { occupied: true };

export interface TransferStorage {
  /** Writers go on meanwhile. */
  freeze(namespace: string): Promise<Frozen>;
  /** Of the restore that was begun in this namespace, if any. */
  progress(namespace: string): Promise<Progress | undefined>;
  /** The first batch claims the namespace for its export. After a misfit, `progress` says what is stored. */
  restore(namespace: string, batch: RestoreBatch): Promise<Restored>;
  /** Appends in order, all or none, unless the key is used. It passes over exact repeats of stored events. */
  appendInOrder(
    namespace: string,
    key: string,
    events: readonly PlainEvent[],
  ): Promise<{ appended: number; head: number } | Misfit>;
}
