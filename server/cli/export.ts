import { randomUUID } from "node:crypto";
import { createWriteStream } from "node:fs";
import { open, realpath, rename, rm, stat } from "node:fs/promises";
import type { Writable } from "node:stream";
import { pipeline } from "node:stream/promises";
import type { Command } from "commander";
import type { Connection } from "../../sdk/client/connection.js";
import { connectionOf } from "../../sdk/client/store.js";
import { TransferService } from "../../sdk/gen/factline/v1/transfer_pb.js";
import { type ClientFlags, clientCommand, withStore } from "./client-command.js";
import { UsageError } from "./flags.js";
import { printable, printResult } from "./output.js";
import { withProgress } from "./progress.js";

const EXAMPLES = `
Examples:
  factline export backup.jsonl
  factline export --namespace shop | gzip > shop.jsonl.gz`;

export function exportCommand(): Command {
  return clientCommand("export")
    .description("write a namespace out as JSON Lines")
    .argument("[file]", "the file to write; - is standard output", "-")
    .addHelpText("after", EXAMPLES)
    .action((path: string, flags: ClientFlags) =>
      withStore(flags, async (store) => {
        const connection = connectionOf(store) as Connection;
        if (path === "-" && process.stdout.isTTY) return show(connection);
        if (path === "-") return void (await copy(connection, process.stdout));
        const head = await save(connection, path).catch((error: NodeJS.ErrnoException) => {
          throw error.syscall ? new UsageError(`Cannot write ${path} (${error.code}).`) : error;
        });
        if (head === undefined) return;
        await printResult({ file: path, position: head }, `Exported up to position ${head} into ${path}.`);
      }),
    );
}

/** Gives the position of the last event. */
function copy(connection: Connection, output: Writable): Promise<number> {
  return withProgress("Exporting", async (report) => {
    let last = 0;
    async function* chunks(): AsyncGenerator<Uint8Array> {
      for await (const { chunk, position, head } of connection.stream(TransferService.method.export, {})) {
        last = Number(position);
        report(last / Math.max(1, Number(head)));
        yield chunk;
      }
    }
    await pipeline(chunks, output, { end: output !== process.stdout });
    return last;
  });
}

/** The file appears only once it is whole and on disk, so a failure leaves an earlier backup as it was. */
async function save(connection: Connection, given: string): Promise<number | undefined> {
  const existing = await stat(given).catch(() => undefined);
  // A device or a pipe must be written to, not replaced.
  if (existing && !existing.isFile()) return void (await copy(connection, createWriteStream(given)));
  const path = existing ? await realpath(given) : given;
  const partial = `${path}.${randomUUID().slice(0, 8)}.partial`;
  const file = await open(partial, "wx", 0o600);
  try {
    const head = await copy(connection, file.createWriteStream());
    const written = await open(partial, "r+");
    await written.sync().finally(() => written.close());
    await rename(partial, path);
    return head;
  } finally {
    await rm(partial, { force: true });
  }
}

/** Payloads may hold characters that would steer a terminal. */
async function show(connection: Connection): Promise<void> {
  const decoder = new TextDecoder();
  for await (const { chunk } of connection.stream(TransferService.method.export, {})) {
    process.stdout.write(decoder.decode(chunk, { stream: true }).split("\n").map(printable).join("\n"));
  }
}
