import { constants } from "node:os";
import { Command } from "commander";
import type { ServerOptions } from "../options.js";
import { addServeFlags, toServerOptions } from "./serve-flags.js";

const STOP_SIGNALS = ["SIGTERM", "SIGINT"] as const;

/** One Ctrl-C arrives twice under npm, from the terminal and passed on. A signal this much later is meant. */
const REPEAT_AFTER = 1000;

/** How long the process may outlive the server, in milliseconds. */
const LINGER = 1000;

export function serveCommand(): Command {
  return addServeFlags(new Command("serve"))
    .summary("run the server")
    .description("Run the server. Without a database URL it starts an embedded Postgres.")
    .action(({ logLevel }: { logLevel: string }, command: Command) =>
      // The driver forgets a connection to a standby that it has turned down, and on a silent link that never closes.
      serve(toServerOptions(command), logLevel).finally(() => setTimeout(() => process.exit(), LINGER).unref()),
    );
}

async function serve(options: ServerOptions, logLevel: string): Promise<void> {
  const stopAsked = untilStopSignal();
  // The other commands start faster for not loading the server.
  const [{ startServer }, { openLog }] = await Promise.all([import("../server.js"), import("./serve-log.js")]);
  const { logger, release } = await openLog(logLevel);
  const server = await startServer({ ...options, logger });
  release();

  if (options.memory) logger.warn("The data is kept in memory, and is lost when the server stops");
  // A reader that has left must not take the server with it.
  process.stdout.removeAllListeners("error").on("error", () => {});
  if (server.createdToken) {
    process.stdout.write(`Keep this admin token, which is shown only once: ${server.createdToken}\n`);
  }
  process.stdout.write(`Factline is listening on ${server.address} (gRPC) and ${server.httpUrl} (HTTP)\n`);

  logger.info({ signal: await stopAsked }, "Stopping");
  await server.close();
  logger.info("Stopped");
}

/** Resolves at the first signal, also one that comes during the start. A second Ctrl-C ends the process at once. */
function untilStopSignal(): Promise<NodeJS.Signals> {
  let firstAt: number | undefined;
  return new Promise((resolve) => {
    for (const signal of STOP_SIGNALS) {
      process.on(signal, () => {
        firstAt ??= performance.now();
        if (signal === "SIGINT" && performance.now() - firstAt > REPEAT_AFTER) {
          process.exit(128 + constants.signals.SIGINT);
        }
        resolve(signal);
      });
    }
  });
}
