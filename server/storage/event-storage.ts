import type { FactlineError } from "../../sdk/errors/factline-error.js";
import type { NewEvent, RecordedEvent } from "./event.js";
import type { Filter } from "./filter.js";
import type { Page, Range } from "./page.js";
import type { NewSchedule, ScheduleKey } from "./schedule-storage.js";

/** An exact version (0: no stream), or less than that. */
export type Expectation = number | "any" | "exists";

export interface StreamAppend {
  stream: string;
  events: NewEvent[];
  expected: Expectation;
}

/** A request that has passed the append rules: it names no stream twice, and no event id twice. */
export interface Append {
  streams: StreamAppend[];
  /** Empty: none. */
  idempotencyKey: string;
  condition: { filters: Filter[]; after: number } | undefined;
  schedules: NewSchedule[];
  cancelSchedules: ScheduleKey[];
}

export interface StreamVersion {
  stream: string;
  version: number;
  eventCount: number;
}

export interface AppendResult {
  /** Of the last event; 0 when there was none. */
  position: number;
  streams: StreamVersion[];
  duplicate: boolean;
  /** How many schedules this call cancelled. */
  cancelled: number;
}

export interface GroupResult {
  /** One for each append, in order. A refusal is a value here. */
  outcomes: (AppendResult | FactlineError)[];
  recordedAt: number;
}

export interface StreamInfo {
  stream: string;
  version: number;
  createdAt: number;
  updatedAt: number;
  deleted: boolean;
}

export interface EventStorage {
  /** Commits appends together. Each succeeds or fails alone, as if they had run one after the other. */
  append(namespace: string, group: readonly Append[]): Promise<GroupResult>;
  /** The highest position; 0 when there are no events. */
  head(namespace: string): Promise<number>;
  /** A page of a range of versions. */
  readStream(namespace: string, stream: string, range: Range): Promise<Page>;
  /** A page of a range of positions, which must not reach past the head. It may be empty and yet not the last. */
  readAll(namespace: string, filters: readonly Filter[], range: Range): Promise<Page>;
  /** The events at these positions, in position order, however large. Erased ones are left out. */
  readPositions(namespace: string, positions: readonly number[]): Promise<RecordedEvent[]>;
  getStream(namespace: string, stream: string): Promise<StreamInfo | undefined>;
  /** Streams that start with `prefix` and sort after `after`, in byte order, deleted ones too. */
  listStreams(namespace: string, prefix: string, after: string, limit: number): Promise<StreamInfo[]>;
  /** Erases the stream and appends `marker` in its place, or throws a refusal. */
  deleteStream(namespace: string, stream: string, expected: Expectation, marker: NewEvent): Promise<RecordedEvent>;
}
