import { invalidField, quote } from "../../sdk/errors/fields.js";
import { uuid7 } from "../../sdk/wire/uuid.js";
import { checkName } from "../events/rules.js";
import type { Item } from "../storage/transfer-storage.js";
import { readRecordedEvent, readSchedule, readSnapshot, readUsedKey, timeText } from "./item-lines.js";
import { type Line, Members, onLine } from "./json-line.js";
import { readHeld, readSubscription, type SubscriptionItem } from "./subscription-lines.js";

const FORMAT = "factline-export";
const VERSION = 1;

export const RECORDS = [
  "header",
  "subscription",
  "held",
  "event",
  "snapshot",
  "idempotencyKey",
  "schedule",
  "end",
] as const;

export type ExportRecord = { record: "header"; id: string } | SubscriptionItem | Item | { record: "end" };

export function headerLine(namespace: string, now: number): string {
  const exportedAt = timeText(now);
  return JSON.stringify({ record: "header", format: FORMAT, version: VERSION, id: uuid7(), namespace, exportedAt });
}

/** `before` lines come before it. */
export function endLine(before: number): string {
  return JSON.stringify({ record: "end", lines: before + 1 });
}

/** Whether a file that starts with this line means to be an export. */
export function isHeader({ number, text }: Line): boolean {
  return onLine(number, () => Members.parse(text).value("record") === "header");
}

/** Reads and checks the line that comes after `before` others. */
export function readExportLine({ number, text }: Line, before: number): ExportRecord {
  return onLine(number, () => {
    const members = Members.parse(text);
    const read = readRecord(members, before);
    const [stray] = members.unread;
    if (stray !== undefined) throw invalidField(quote(stray), `has no place in a line of the kind ${read.record}`);
    return read;
  });
}

function readRecord(members: Members, before: number): ExportRecord {
  const record = members.oneOf("record", RECORDS);
  if ((record === "header") !== (before === 0)) throw invalidField("record", "must be header in the first line alone");
  switch (record) {
    case "header":
      return { record, id: readHeader(members) };
    case "subscription":
      return { record, value: readSubscription(members) };
    case "held":
      return { record, value: readHeld(members) };
    case "event":
      return { record, value: readRecordedEvent(members) };
    case "snapshot":
      return { record, value: readSnapshot(members) };
    case "idempotencyKey":
      return { record, value: readUsedKey(members) };
    case "schedule":
      return { record, value: readSchedule(members) };
    case "end": {
      const lines = members.whole("lines");
      if (lines === before + 1) return { record };
      throw invalidField("lines", `says that the export has ${lines} lines, but it has ${before + 1}; export it again`);
    }
  }
}

function readHeader(members: Members): string {
  members.oneOf("format", [FORMAT]);
  const version = members.whole("version", 1);
  if (version > VERSION) throw invalidField("version", `${version} is from a newer Factline; upgrade to import it`);
  members.text("namespace");
  members.time("exportedAt");
  const id = members.text("id");
  checkName("id", id);
  return id;
}
