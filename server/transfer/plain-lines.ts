import { invalidField, quote } from "../../sdk/errors/fields.js";
import { admitEvent, checkOwnName } from "../events/rules.js";
import type { PlainEvent } from "../storage/transfer-storage.js";
import { RECORDS } from "./export-lines.js";
import { type Line, Members, onLine } from "./json-line.js";
import { readEvent } from "./payload.js";

/** Reads and checks a line of `{stream, type, data}`. `ignored` names its members that are not stored. */
export function readPlainLine({ number, text }: Line): { event: PlainEvent; ignored: string[] } {
  return onLine(number, () => {
    const members = Members.parse(text);
    if (RECORDS.some((record) => record === members.peek("record"))) {
      throw invalidField("record", "marks a line of an export, but the export's first line is missing");
    }
    const stream = members.text("stream");
    checkOwnName("stream", stream);
    const event = { ...readEvent(members, members.text("id", ""), members.optionalTime("effectiveAt")), stream };
    admitEvent(event);
    if (!/json/i.test(event.contentType) && members.source("data") !== undefined) {
      throw invalidField("data", `is JSON, which ${quote(event.contentType)} is not; use dataText or dataBase64`);
    }
    // Its payload may be under another name, and would be lost without a word.
    const stray = members.unread.find((name) => !["position", "version", "recordedAt"].includes(name));
    if (event.data.length === 0 && stray !== undefined) {
      throw invalidField("data", `is missing, and ${quote(stray)} is not a known member; rename it, or add "data": {}`);
    }
    return { event, ignored: members.unread };
  });
}
