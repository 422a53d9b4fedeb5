import { isUtf8 } from "node:buffer";
import { randomUUID } from "node:crypto";
import { type FileHandle, open, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Line } from "../transfer/json-line.js";
import { UsageError } from "./flags.js";

/** A line, and how much of the file has been read by its end, from 0 to 1. */
export interface FileLine extends Line {
  share: number;
}

export interface ImportFile {
  /** Reads from the start each time. Blank lines are counted and left out. */
  lines(): AsyncGenerator<FileLine>;
  close(): Promise<void>;
}

/** More than any line that an export writes, and less than a request may hold. */
const LONGEST_LINE = 15 * 1024 * 1024;
const CHUNK = 256 * 1024;

type Encoding = "utf8" | "utf16le" | "utf16be";

/** Opens a file, or with `-` standard input, to be read more than once. */
export async function openImportFile(path: string): Promise<ImportFile> {
  let handle: FileHandle;
  try {
    handle = path === "-" ? await spool(process.stdin) : await open(path);
    if (!(await handle.stat()).isFile()) handle = await spool(handle.createReadStream());
  } catch (error) {
    throw new UsageError(`Cannot read ${path} (${(error as NodeJS.ErrnoException).code}).`);
  }
  // What is added to the file from now on has not been checked, and is left out.
  const { size } = await handle.stat();
  return { lines: () => readLines(handle, size), close: () => handle.close() };
}

/** Copies a pipe to a file without a name, which goes away with the process. */
async function spool(input: AsyncIterable<Buffer>): Promise<FileHandle> {
  const path = join(tmpdir(), `factline-import-${randomUUID()}`);
  const handle = await open(path, "wx+", 0o600);
  await rm(path);
  for await (const chunk of input) await handle.appendFile(chunk);
  return handle;
}

async function* readLines(handle: FileHandle, size: number): AsyncGenerator<FileLine> {
  const buffer = Buffer.alloc(CHUNK);
  let encoding: Encoding | undefined;
  let number = 0;
  let rest = "";
  for (let offset = 0; offset < size; ) {
    const wanted = Math.min(CHUNK, size - offset);
    const { bytesRead } = await handle.read(buffer, 0, wanted, offset);
    if (bytesRead < wanted) throw new UsageError("The file became shorter while it was being read.");
    const bytes = buffer.subarray(0, bytesRead);
    encoding ??= detectEncoding(bytes);
    offset += bytesRead;
    const text = rest + toUnits(bytes, encoding);
    // A CR at the very end may be the first half of a CRLF. Runs of CRs are bounded, or they would take quadratic time.
    const pieces = text.split(offset < size ? /\r{0,4}\n|\r(?!\r{0,3}$)/ : /\r{0,4}\n|\r/);
    rest = offset < size ? (pieces.pop() as string) : "";
    for (const piece of pieces) {
      const line = decodeLine(piece, encoding, ++number);
      if (line !== "") yield { number, text: line, share: offset / size };
    }
    if (rest.length > LONGEST_LINE) throw tooLong(number + 1);
  }
}

/** By the byte-order mark, or without one by the zero half of the first character, which in JSON is ASCII. */
function detectEncoding(start: Buffer): Encoding {
  const hex = start.toString("hex", 0, 4);
  if (hex.startsWith("1f8b")) throw new UsageError("The file is compressed; run: gunzip -c FILE | factline import -");
  if (/^(fffe0000|0000|..000000)/.test(hex)) throw new UsageError("The file is UTF-32 or binary; save it as UTF-8.");
  if (/^(fffe|..00)/.test(hex)) return "utf16le";
  return /^(feff|00)/.test(hex) ? "utf16be" : "utf8";
}

/** One character for each code unit, undecoded, so that a flaw can be blamed on its line and not on its chunk. */
function toUnits(bytes: Buffer, encoding: Encoding): string {
  if (encoding === "utf8") return bytes.toString("latin1");
  const even = bytes.subarray(0, bytes.length & ~1);
  const cutShort = even.length < bytes.length ? "\ud800" : "";
  return (encoding === "utf16be" ? even.swap16() : even).toString("utf16le") + cutShort;
}

function decodeLine(units: string, encoding: Encoding, number: number): string {
  const bytes = Buffer.from(units, encoding === "utf8" ? "latin1" : "utf8");
  if (bytes.length > LONGEST_LINE) throw tooLong(number);
  if (!isUtf8(bytes) || !units.isWellFormed()) {
    const name = encoding === "utf8" ? "UTF-8" : "UTF-16";
    throw new UsageError(
      `Line ${number}: this is not valid ${name}. Save the file as UTF-8; it may also be cut short.`,
    );
  }
  // trim also takes byte-order marks, which joined files have in the middle. DOS ends a file with Ctrl-Z.
  const text = bytes.toString();
  return (text.endsWith("\x1a") ? text.slice(0, -1) : text).trim();
}

function tooLong(number: number): UsageError {
  return new UsageError(
    `Line ${number}: it is longer than ${LONGEST_LINE} bytes. Each line must hold one JSON object.`,
  );
}
