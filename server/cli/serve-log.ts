import { type DestinationStream, type Logger, pino } from "pino";
import { printable } from "./output.js";

/** The most lines of a start that are held back. */
const HELD_LINES = 100;

export interface ServeLog {
  logger: Logger;
  /** Writes what was logged during the start, and from then on each line as it comes. */
  release(): void;
}

/**
 * The server's log, on standard error: JSON Lines, or plain text on a terminal. A start that fails shows only its
 * cause, unless the level asks for details.
 */
export async function openLog(level: string): Promise<ServeLog> {
  const options = {
    level,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
  };
  // A reader that has left must not take the server with it.
  process.stderr.on("error", () => {});
  const destination = process.stderr.isTTY ? await forTerminal() : process.stderr;
  let held: string[] | undefined = [];
  function release(): void {
    for (const line of held ?? []) destination.write(line);
    held = undefined;
  }
  function write(line: string): void {
    if (!held) destination.write(line);
    else if (held.push(line) >= HELD_LINES) release();
  }
  const logger = pino(options, { write });
  if (logger.isLevelEnabled("debug")) release();
  return { logger, release };
}

async function forTerminal(): Promise<DestinationStream> {
  const { prettyFactory } = await import("pino-pretty");
  const prettify = prettyFactory({
    colorize: process.stderr.hasColors(),
    ignore: "pid,hostname",
    singleLine: true,
    translateTime: "SYS:HH:MM:ss.l",
  });
  const defuse = (_key: string, value: unknown): unknown => (typeof value === "string" ? printable(value) : value);
  return { write: (line) => void process.stderr.write(prettify(JSON.parse(line, defuse))) };
}
