import { invalidField } from "../../sdk/errors/fields.js";
import type { Context } from "../context.js";
import { checkName } from "../events/rules.js";
import type { Item, RestoreBatch } from "../storage/transfer-storage.js";
import { type ExportRecord, readExportLine } from "./export-lines.js";
import { atLine, type Line } from "./json-line.js";
import { misfitError, notEmpty } from "./misfits.js";
import { restoreSubscriptions } from "./subscription-lines.js";

export interface RestoreRequest {
  exportId: string;
  offset: number;
  lines: Line[];
}

export interface RestoreResult {
  stored: number;
  finished: boolean;
}

/** Stores those of the lines that are new. A repeat, or a race with another run of the same import, doubles nothing. */
export async function restore(context: Context, namespace: string, request: RestoreRequest): Promise<RestoreResult> {
  const { storage } = context;
  const { exportId, offset } = request;
  checkName("export_id", exportId);
  // In this order, a subscription that a racing run has restored comes with that run's progress.
  const subscribed = offset === 0 && (await storage.subscriptions.list(namespace, "", 1)).length > 0;
  const progress = await storage.transfer.progress(namespace);
  if (progress ? progress.exportId !== exportId : subscribed) throw notEmpty(progress !== undefined);
  const { stored, finished } = progress ?? { stored: 0, finished: false };
  if (offset > stored)
    throw invalidField("offset", `is past the ${stored} lines that are stored; run the import again`);
  const lines = request.lines.slice(stored - offset);
  // An empty write, so that the answer waits for a synchronous standby that the first try may have missed.
  if (finished) await storage.transfer.restore(namespace, { exportId, offset: stored, items: [], last: true });
  if (finished || lines.length === 0) return { stored, finished };

  const records = lines.map((line, index) => readExportLine(line, stored + index));
  records.forEach((read, index) => {
    if (read.record === "header" && read.id !== exportId) throw invalidField("export_id", "must be the header's id");
    const next = lines[index + 1];
    if (read.record === "end" && next) throw atLine(next.number, invalidField("record", "comes after the last line"));
  });

  const write = async (batch: Pick<RestoreBatch, "items" | "last">): Promise<RestoreResult & { head: number }> => {
    const outcome = await storage.transfer.restore(namespace, { exportId, offset: stored, ...batch });
    if ("occupied" in outcome) throw notEmpty(progress !== undefined);
    if (!("misfit" in outcome)) return outcome;
    const { record, value } = batch.items[outcome.index] as Item;
    const error = misfitError(
      outcome,
      "stream" in value ? value.stream : "",
      record === "event" ? value.id : undefined,
    );
    throw atLine((lines[outcome.index] as Line).number, error);
  };
  // Subscriptions are stored apart, and may be stored twice. The namespace must be this import's before that.
  if (!progress) await write({ items: [], last: false });
  const subscriptions = records.flatMap((read, index) =>
    read.record === "subscription" || read.record === "held" ? [{ ...read, ...(lines[index] as Line) }] : [],
  );
  await restoreSubscriptions(storage.subscriptions, namespace, subscriptions);
  const outcome = await write({ items: records.map(toItem), last: records.at(-1)?.record === "end" });
  storage.notices.send({ topic: "events", namespace, value: outcome.head });
  if (outcome.finished) storage.notices.send({ topic: "schedules", namespace });
  return { stored: outcome.stored, finished: outcome.finished };
}

function toItem(read: ExportRecord): Item | null {
  const { record } = read;
  return record === "event" || record === "snapshot" || record === "schedule" || record === "idempotencyKey"
    ? read
    : null;
}
