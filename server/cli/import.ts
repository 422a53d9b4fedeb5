import { createHash } from "node:crypto";
import type { Command } from "commander";
import type { Connection } from "../../sdk/client/connection.js";
import { connectionOf } from "../../sdk/client/store.js";
import { quote } from "../../sdk/errors/fields.js";
import { TransferService } from "../../sdk/gen/factline/v1/transfer_pb.js";
import { isHeader, readExportLine } from "../transfer/export-lines.js";
import { readPlainLine } from "../transfer/plain-lines.js";
import { type ClientFlags, clientCommand, withStore } from "./client-command.js";
import { UsageError } from "./flags.js";
import { type FileLine, type ImportFile, openImportFile } from "./import-file.js";
import { printable, printResult } from "./output.js";
import { withProgress } from "./progress.js";

type Report = (share: number) => void;

interface Contents {
  /** Unset: the file holds plain events. */
  exportId: string | undefined;
  lines: number;
  events: number;
  /** Members of plain lines that are not stored. */
  ignored: Set<string>;
}

/** Idempotency keys are made from the batches, so a change here would double an import resumed after an upgrade. */
const BATCH = { lines: 1000, characters: 1024 * 1024 };
const MOST_IGNORED = 10;

const EXAMPLES = `
Examples:
  factline import backup.jsonl --namespace shop
  echo '{"stream": "account-1", "type": "Opened", "data": {"owner": "Ada"}}' | factline import -`;

export function importCommand(): Command {
  return clientCommand("import")
    .description("restore an export into an empty namespace, or append JSON Lines of {stream, type, data}")
    .argument("<file>", "the file to read; - is standard input")
    .addHelpText("after", EXAMPLES)
    .action(async (path: string, flags: ClientFlags) => {
      const file = await openImportFile(path);
      await withStore(flags, (store) => runImport(connectionOf(store) as Connection, file)).finally(file.close);
    });
}

async function runImport(connection: Connection, file: ImportFile): Promise<void> {
  const { exportId, lines, events, ignored } = await withProgress("Checking ", (report) => check(file, report));
  if (ignored.size > 0) {
    process.stderr.write(`factline: ${printable(`Not stored: ${[...ignored].map(quote).join(", ")}.`)}\n`);
  }
  if (exportId === undefined) {
    const appended = await withProgress("Importing", (report) => appendEvents(connection, file, report));
    const before = appended < events ? ` ${events - appended} more were already there.` : "";
    return printResult({ events, appended }, `Appended ${appended} events.${before}`);
  }
  const skipped = await withProgress("Importing", (report) => restore(connection, file, exportId, report));
  const sentence = skipped === lines ? "This export was already restored here." : `Restored ${events} events.`;
  return printResult({ events, lines, alreadyStored: skipped }, sentence);
}

/** Reads the whole file by the server's rules, so that a bad or missing line is found before anything is stored. */
async function check(file: ImportFile, report: Report): Promise<Contents> {
  const contents: Contents = { exportId: undefined, lines: 0, events: 0, ignored: new Set() };
  let ended = false;
  let number = 0;
  for await (const line of file.lines()) {
    number = line.number;
    if (ended) throw new UsageError(`Line ${number}: this comes after the export's last line.`);
    if (contents.exportId !== undefined || (contents.lines === 0 && isHeader(line))) {
      const read = readExportLine(line, contents.lines);
      if (read.record === "header") contents.exportId = read.id;
      if (read.record === "event") contents.events++;
      ended = read.record === "end";
    } else {
      for (const name of readPlainLine(line).ignored) {
        if (contents.ignored.size < MOST_IGNORED) contents.ignored.add(name);
      }
      contents.events++;
    }
    if (++contents.lines % BATCH.lines === 0) report(line.share);
  }
  if (contents.lines === 0) throw new UsageError("The file is empty.");
  if (contents.exportId !== undefined && !ended) {
    throw new UsageError(`The export is cut short after line ${number}. Nothing was imported; export it again.`);
  }
  return contents;
}

/** Gives how many lines an earlier run had stored. */
async function restore(connection: Connection, file: ImportFile, exportId: string, report: Report): Promise<number> {
  const send = (offset: number, batch: FileLine[]) =>
    connection.call(TransferService.method.restore, { exportId, offset: BigInt(offset), lines: toWire(batch) });
  let progress = await send(0, []);
  const skipped = Number(progress.stored);
  let offset = 0;
  for await (const batch of batches(file, report)) {
    if (offset + batch.length > progress.stored) progress = await send(offset, batch);
    if (progress.finished) return skipped;
    offset += batch.length;
  }
  throw new UsageError("The file changed while it was being imported. Run the import again with the whole export.");
}

/**
 * A batch's key is a hash of the file up to the batch's end. The same file thus doubles nothing, even once a later
 * line has been mended, while another file that merely starts with the same few lines loses nothing.
 */
async function appendEvents(connection: Connection, file: ImportFile, report: Report): Promise<number> {
  const hash = createHash("sha256");
  let appended = 0;
  for await (const batch of batches(file, report)) {
    for (const { text } of batch) hash.update(`${text}\n`);
    const request = { lines: toWire(batch), idempotencyKey: `factline.import.1.${hash.copy().digest("base64url")}` };
    appended += (await connection.call(TransferService.method.importEvents, request)).appended;
  }
  return appended;
}

async function* batches(file: ImportFile, report: Report): AsyncGenerator<FileLine[]> {
  let batch: FileLine[] = [];
  let characters = 0;
  for await (const line of file.lines()) {
    if (batch.length === BATCH.lines || (batch.length > 0 && characters + line.text.length > BATCH.characters)) {
      yield batch;
      report(line.share);
      [batch, characters] = [[], 0];
    }
    batch.push(line);
    characters += line.text.length;
  }
  yield batch;
}

function toWire(batch: readonly FileLine[]): { number: bigint; text: string }[] {
  return batch.map(({ number, text }) => ({ number: BigInt(number), text }));
}
