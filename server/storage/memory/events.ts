import type { Clock } from "../../../sdk/time/clock.js";
import type { RecordedEvent } from "../event.js";
import type { EventStorage, StreamInfo } from "../event-storage.js";
import { cutPage, firstAbove } from "../page.js";
import { streamNotFound } from "../refusals.js";
import { appendOne, checkStream } from "./append.js";
import { byteOrder } from "./byte-order.js";
import type { MemoryLog } from "./log.js";
import type { MemoryNamespaces } from "./namespaces.js";

export function createMemoryEvents(namespaces: MemoryNamespaces, clock: Clock): EventStorage {
  return {
    async append(name, group) {
      const namespace = namespaces.write(name);
      const recordedAt = namespace.log.stamp(clock.now());
      return { outcomes: group.map((append) => appendOne(namespace, append, recordedAt)), recordedAt };
    },

    head: async (name) => namespaces.read(name).log.head,

    readStream: async (name, stream, range) =>
      cutPage(namespaces.read(name).log.streams.get(stream) ?? [], "version", range),

    readAll: async (name, filters, range) => cutPage(namespaces.read(name).log.events, "position", range, filters),

    async readPositions(name, positions) {
      const { events } = namespaces.read(name).log;
      return [...new Set(positions)]
        .sort((a, b) => a - b)
        .flatMap((position) => {
          const event = events[firstAbove(events, "position", position - 1)];
          return event?.position === position ? [event] : [];
        });
    },

    async getStream(name, stream) {
      const { log } = namespaces.read(name);
      return log.streams.has(stream) ? describe(log, stream) : undefined;
    },

    async listStreams(name, prefix, after, limit) {
      const { log } = namespaces.read(name);
      return [...log.streams.keys()]
        .filter((stream) => stream.startsWith(prefix) && byteOrder(stream, after) > 0)
        .sort(byteOrder)
        .slice(0, limit)
        .map((stream) => describe(log, stream));
    },

    async deleteStream(name, stream, expected, marker) {
      const { log, snapshots, schedules } = namespaces.read(name);
      const refusal = checkStream(log, stream, expected);
      if (refusal) throw refusal;
      if (!log.streams.has(stream)) throw streamNotFound(stream);
      const recorded = log.append(stream, marker, clock.now());
      log.erase(stream);
      snapshots.delete(stream);
      schedules.cancelAimedAt(stream);
      return recorded;
    },
  };
}

function describe(log: MemoryLog, stream: string): StreamInfo {
  const events = log.streams.get(stream) as RecordedEvent[];
  const last = events.at(-1) as RecordedEvent;
  const createdAt = (events[0] as RecordedEvent).recordedAt;
  return { stream, version: last.version, createdAt, updatedAt: last.recordedAt, deleted: log.isDeleted(stream) };
}
