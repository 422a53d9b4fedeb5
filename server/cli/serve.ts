import { Command, Option } from "commander";
import { startServer } from "../server.js";

export function serveCommand(): Command {
  return new Command("serve")
    .addOption(new Option("--database-url <url>").env("DATABASE_URL"))
    .addOption(new Option("--schema <name>").env("FACTLINE_SCHEMA"))
    .addOption(new Option("--memory"))
    .addOption(new Option("--port <port>").argParser(Number))
    .addOption(new Option("--http-port <port>").argParser(Number))
    .action(async (options) => {
      const server = await startServer(options);
      process.once("SIGTERM", () => void server.close());
      process.stdout.write(`Factline is listening on ${server.address} (gRPC) and ${server.httpUrl} (HTTP)\n`);
    });
}
