import { format } from "node:util";
import { setLogger } from "@grpc/grpc-js";
import { type DestinationStream, type Logger, pino } from "pino";
import { printable } from "./output.js";

/** The server's log, on standard error: JSON Lines, or plain text on a terminal. */
export async function createLogger(level: string): Promise<Logger> {
  const options = {
    level,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
  };
  // A reader that has left must not take the server with it.
  process.stderr.on("error", () => {});
  const logger = pino(options, process.stderr.isTTY ? await forTerminal() : process.stderr);
  // grpc-js would print lines of its own, such as one for a taken port, which the server reports better.
  const debug = (...parts: unknown[]): void => logger.debug({ source: "grpc-js" }, "%s", format(...parts));
  setLogger({ error: debug, info: debug, debug });
  return logger;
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
