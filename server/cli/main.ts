#!/usr/bin/env node
import { createRequire } from "node:module";
import { Command } from "commander";
import { FactlineError } from "../../sdk/errors/factline-error.js";
import { StartError } from "../start-error.js";
import { appendCommand } from "./append.js";
import { exportCommand } from "./export.js";
import { UsageError } from "./flags.js";
import { importCommand } from "./import.js";
import { printable } from "./output.js";
import { readCommand } from "./read.js";
import { schedulesCommand } from "./schedules.js";
import { serveCommand } from "./serve.js";
import { streamsCommand } from "./streams.js";
import { subscriptionsCommand } from "./subscriptions.js";
import { tokensCommand } from "./tokens.js";

const COMMANDS = [
  serveCommand,
  appendCommand,
  readCommand,
  streamsCommand,
  subscriptionsCommand,
  schedulesCommand,
  tokensCommand,
  exportCommand,
  importCommand,
];

const EXAMPLES = `
To begin:
  factline serve
  factline append account-1 Opened '{"owner": "Ada"}'
  factline read account-1`;

/** What follows the = of a mistyped flag may be a secret. */
const UNKNOWN_FLAG_VALUE = /^(unknown option '[^=]*)=.*'/s;

function report(message: string): void {
  process.stderr.write(`factline: ${printable(message)}\n`);
}

/** Commander's own complaints get the same form as the rest. */
function reportMistakes(command: Command): void {
  command.configureOutput({
    outputError(text) {
      const message = text.trim().replace(/^error: /, "");
      report(message.replace(UNKNOWN_FLAG_VALUE, "$1'").replace("\n(Did you mean", " (Did you mean"));
    },
  });
  command.commands.forEach(reportMistakes);
}

// Compose files and shells leave a variable empty to mean that it is not set.
for (const [name, value] of Object.entries(process.env)) {
  if (name.startsWith("FACTLINE_") && value === "") delete process.env[name];
}

process.stdout.on("error", (error: NodeJS.ErrnoException) => {
  // A reader such as `head` has seen enough.
  if (error.code === "EPIPE") process.exit();
  report(`Cannot write the output (${error.code}).`);
  process.exit(1);
});

const { version } = createRequire(import.meta.url)("factline/package.json") as { version: string };
const program = new Command("factline")
  .description("An event store that speaks gRPC and keeps its data in Postgres.")
  .version(version)
  .enablePositionalOptions()
  .addHelpText("after", EXAMPLES);
for (const command of COMMANDS) program.addCommand(command());
reportMistakes(program);

try {
  await program.parseAsync();
} catch (error) {
  if (!(error instanceof FactlineError || error instanceof StartError || error instanceof UsageError)) throw error;
  report(error.message);
  process.exitCode = 1;
}
