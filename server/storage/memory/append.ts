import type { FactlineError } from "../../../sdk/errors/factline-error.js";
import type { Append, AppendResult, Expectation } from "../event-storage.js";
import { cutPage, firstAbove } from "../page.js";
import { conditionFailed, duplicateEventId, scheduleExists, streamDeleted, wrongExpectedVersion } from "../refusals.js";
import type { MemoryLog } from "./log.js";
import type { MemoryNamespace } from "./namespaces.js";

export function appendOne(namespace: MemoryNamespace, append: Append, now: number): AppendResult | FactlineError {
  const first = namespace.idempotencyKeys.get(append.idempotencyKey);
  if (first) return { ...first, duplicate: true, cancelled: 0 };
  return findRepeat(namespace.log, append) ?? findRefusal(namespace, append) ?? store(namespace, append, now);
}

export function checkStream(log: MemoryLog, stream: string, expected: Expectation): FactlineError | undefined {
  if (log.isDeleted(stream)) return streamDeleted(stream);
  const version = log.version(stream);
  const holds = expected === "any" || (expected === "exists" ? version > 0 : version === expected);
  return holds ? undefined : wrongExpectedVersion(stream, expected, version);
}

function findRepeat(log: MemoryLog, { streams }: Append): AppendResult | FactlineError | undefined {
  const pairs = streams.flatMap(({ stream, events }) =>
    events.map((event) => ({ stream, event, stored: log.byId.get(event.id) })),
  );
  const used = pairs.find(({ stored }) => stored);
  if (!used) return undefined;
  let position = 0;
  for (const { stream, event, stored } of pairs) {
    if (stored?.stream !== stream || stored.type !== event.type || Buffer.compare(stored.data, event.data) !== 0) {
      return duplicateEventId(used.event.id);
    }
    position = Math.max(position, stored.position);
  }
  const versions = streams.map(({ stream, events }) => {
    const stored = log.streams.get(stream) ?? [];
    const version = stored[firstAbove(stored, "position", position) - 1]?.version ?? 0;
    return { stream, version, eventCount: events.length };
  });
  return { position, streams: versions, duplicate: true, cancelled: 0 };
}

function findRefusal({ log, schedules }: MemoryNamespace, append: Append): FactlineError | undefined {
  for (const { stream, expected } of append.streams) {
    const refusal = checkStream(log, stream, expected);
    if (refusal) return refusal;
  }
  if (append.condition) {
    const range = { low: append.condition.after + 1, high: log.head, backward: false, limit: 1 };
    const [match] = cutPage(log.events, "position", range, append.condition.filters).events;
    if (match) return conditionFailed(match.position);
  }
  const aimless = append.schedules.find(({ stream }) => log.isDeleted(stream));
  if (aimless) return streamDeleted(aimless.stream);
  const taken = schedules.findTaken(append.schedules, append.cancelSchedules);
  return taken && scheduleExists(taken.id, taken.name);
}

function store({ log, schedules, idempotencyKeys }: MemoryNamespace, append: Append, now: number): AppendResult {
  let position = 0;
  const streams = append.streams.map(({ stream, events }) => {
    for (const event of events) position = log.append(stream, event, now).position;
    return { stream, version: log.version(stream), eventCount: events.length };
  });
  let cancelled = 0;
  for (const key of append.cancelSchedules) cancelled += schedules.cancel(key);
  for (const schedule of append.schedules) schedules.put(schedule);
  const result = { position, streams, duplicate: false, cancelled };
  const writes = position + append.schedules.length + append.cancelSchedules.length > 0;
  if (writes && append.idempotencyKey !== "") idempotencyKeys.set(append.idempotencyKey, result);
  return result;
}
