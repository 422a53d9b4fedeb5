import { invalidField } from "../../sdk/errors/fields.js";
import type { Context } from "../context.js";
import { PAGE_BYTES } from "../storage/page.js";
import { endLine, headerLine } from "./export-lines.js";
import { itemLine } from "./item-lines.js";
import { subscriptionLines } from "./subscription-lines.js";

export interface ExportChunk {
  chunk: Uint8Array;
  position: number;
  head: number;
}

export async function* exportNamespace({ storage }: Context, namespace: string): AsyncGenerator<ExportChunk> {
  if ((await storage.transfer.progress(namespace))?.finished === false) {
    throw invalidField("namespace", "is half imported; run that import again before exporting it");
  }
  let count = 0;
  let position = 0;
  let head = 0;
  function* chunks(lines: readonly string[]): Generator<ExportChunk> {
    count += lines.length;
    const bytes = Buffer.from(lines.map((line) => `${line}\n`).join(""));
    for (let start = 0; start < bytes.length; start += PAGE_BYTES) {
      yield { chunk: bytes.subarray(start, start + PAGE_BYTES), position, head };
    }
  }

  yield* chunks([headerLine(namespace, await storage.schedules.now())]);
  // Checkpoints are read first, so that the events they have passed, and whatever handling those appended, are all
  // in the export. A checkpoint that is a little old only means that some events are delivered again.
  for await (const lines of subscriptionLines(storage.subscriptions, namespace)) yield* chunks(lines);
  const frozen = await storage.transfer.freeze(namespace);
  try {
    head = frozen.head;
    for await (const page of frozen.pages) {
      position = page.findLast((item) => item.record === "event")?.value.position ?? position;
      yield* chunks(page.map(itemLine));
    }
  } finally {
    await frozen.release();
  }
  yield* chunks([endLine(count)]);
}
