import { DELETED_TYPE, type NewEvent, type RecordedEvent, record } from "../event.js";

/** One namespace's events and their indexes. */
export class MemoryLog {
  /** In position order. */
  events: RecordedEvent[] = [];
  readonly streams = new Map<string, RecordedEvent[]>();
  readonly byId = new Map<string, RecordedEvent>();

  get head(): number {
    return this.events.at(-1)?.position ?? 0;
  }

  version(stream: string): number {
    return this.streams.get(stream)?.at(-1)?.version ?? 0;
  }

  isDeleted(stream: string): boolean {
    return this.streams.get(stream)?.at(-1)?.type === DELETED_TYPE;
  }

  /** The time to record new events with: `now`, unless the clock has stepped back. */
  stamp(now: number): number {
    return Math.max(Math.floor(now), this.events.at(-1)?.recordedAt ?? Number.NEGATIVE_INFINITY);
  }

  append(stream: string, event: NewEvent, now: number): RecordedEvent {
    return this.insert(record(event, stream, this.version(stream) + 1, this.head + 1, this.stamp(now)));
  }

  /** Adds an event that already has its place, past the head. */
  insert(event: RecordedEvent): RecordedEvent {
    // The caller's bytes may be a view into a large request, or change later.
    const own = { ...event, data: new Uint8Array(event.data) };
    this.events.push(own);
    this.byId.set(own.id, own);
    const stream = this.streams.get(own.stream);
    if (stream) stream.push(own);
    else this.streams.set(own.stream, [own]);
    return own;
  }

  /** Drops all of a stream's events but the last. */
  erase(stream: string): void {
    const erased = new Set(this.streams.get(stream)?.splice(0, this.version(stream) - 1));
    for (const event of erased) this.byId.delete(event.id);
    this.events = this.events.filter((event) => !erased.has(event));
  }
}
