#!/usr/bin/env node
import { Command } from "commander";
import { FactlineError } from "../../sdk/errors/factline-error.js";
import { StartError } from "../start-error.js";
import { exportCommand } from "./export.js";
import { importCommand } from "./import.js";
import { printable } from "./output.js";
import { schedulesCommand } from "./schedules.js";
import { serveCommand } from "./serve.js";
import { subscriptionsCommand } from "./subscriptions.js";
import { tokensCommand } from "./tokens.js";

const program = new Command("factline").description("An event store that speaks gRPC and keeps its data in Postgres.");
for (const command of [
  serveCommand,
  subscriptionsCommand,
  schedulesCommand,
  tokensCommand,
  exportCommand,
  importCommand,
]) {
  program.addCommand(command());
}

try {
  await program.parseAsync();
} catch (error) {
  if (!(error instanceof FactlineError || error instanceof StartError)) throw error;
  process.stderr.write(`factline: ${printable(error.message)}\n`);
  process.exitCode = 1;
}
