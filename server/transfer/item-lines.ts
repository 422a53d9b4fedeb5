import { invalidField } from "../../sdk/errors/fields.js";
import { admitEvent, checkName, checkOwnName } from "../events/rules.js";
import { admitSchedule, ownMetadata } from "../schedules/rules.js";
import { checkSnapshot } from "../snapshots/index.js";
import { DELETED_TYPE, type RecordedEvent, record } from "../storage/event.js";
import type { PendingSchedule } from "../storage/schedule-storage.js";
import type { Snapshot } from "../storage/snapshot-storage.js";
import type { Item, UsedKey } from "../storage/transfer-storage.js";
import type { Members } from "./json-line.js";
import { eventMembers, lineWithPayload, metadataMember, readEvent, readMetadata, readPayload } from "./payload.js";

const UINT32 = 2 ** 32 - 1;

export function timeText(time: number | undefined): string | undefined {
  return time === undefined ? undefined : new Date(time).toISOString();
}

export function itemLine({ record, value }: Item): string {
  switch (record) {
    case "event": {
      const { position, stream, version, type, id } = value;
      const recordedAt = timeText(value.recordedAt);
      const effectiveAt = value.effectiveAt === value.recordedAt ? undefined : timeText(value.effectiveAt);
      const members = { record, position, stream, version, type, id, recordedAt, effectiveAt };
      return lineWithPayload({ ...members, ...eventMembers(value) }, value.data);
    }
    case "snapshot": {
      const { stream, kind, version, schemaVersion } = value;
      const more = { recordedAt: timeText(value.recordedAt), metadata: metadataMember(value.metadata) };
      return lineWithPayload({ record, stream, kind, version, schemaVersion, ...more }, value.data);
    }
    case "schedule": {
      const { id, name, stream, missed, paused, event } = value;
      const cron = value.cron && { ...value.cron, start: timeText(value.cron.start), end: timeText(value.cron.end) };
      const members = { record, id, name, nextAt: timeText(value.nextAt), cron, missed, paused, stream };
      return lineWithPayload({ ...members, ...eventMembers({ ...event, metadata: ownMetadata(event) }) }, event.data);
    }
    case "idempotencyKey": {
      const streams = value.streams.map(({ stream, version, eventCount }) => ({ stream, version, eventCount }));
      return JSON.stringify({ record, key: value.key, position: value.position, streams });
    }
  }
}

export function readRecordedEvent(members: Members): RecordedEvent {
  const stream = members.text("stream");
  checkOwnName("stream", stream);
  const event = readEvent(members, members.text("id"), members.optionalTime("effectiveAt"));
  if (event.id === "") throw invalidField("id", "must not be empty");
  // The marker of an erased stream is the one event that may have a type of the server's.
  const admitted = { ...event, type: event.type === DELETED_TYPE ? "marker" : event.type };
  admitEvent(admitted);
  const [version, position] = [members.whole("version", 1), members.whole("position", 1)];
  return record({ ...admitted, type: event.type }, stream, version, position, members.time("recordedAt"));
}

export function readSnapshot(members: Members): Snapshot {
  const snapshot = {
    stream: members.text("stream"),
    kind: members.text("kind"),
    version: members.whole("version"),
    schemaVersion: members.whole("schemaVersion", 0, UINT32),
    recordedAt: members.time("recordedAt"),
    metadata: readMetadata(members),
    data: readPayload(members),
  };
  checkSnapshot(snapshot);
  return snapshot;
}

export function readSchedule(members: Members): PendingSchedule {
  const schedule = {
    id: members.text("id"),
    name: members.text("name"),
    nextAt: members.time("nextAt"),
    cron: members.object("cron", (cron) => ({
      expression: cron.text("expression"),
      timeZone: cron.text("timeZone"),
      start: cron.optionalTime("start"),
      end: cron.optionalTime("end"),
    })),
    missed: members.oneOf("missed", ["once", "all", "skip"]),
    paused: members.flag("paused"),
    stream: members.text("stream"),
    event: readEvent(members, "", undefined),
  };
  admitSchedule(schedule);
  return schedule;
}

export function readUsedKey(members: Members): UsedKey {
  const key = members.text("key");
  checkName("key", key);
  const streams = members.objects("streams", (entry) => {
    const stream = entry.text("stream");
    checkName("stream", stream);
    return { stream, version: entry.whole("version"), eventCount: entry.whole("eventCount", 0, UINT32) };
  });
  return { key, position: members.whole("position"), streams };
}
