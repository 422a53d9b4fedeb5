import { type Command, Option } from "commander";
import type { ServerOptions } from "../options.js";
import { notEmpty, readKeyPair, readPem, UsageError, wholeNumber } from "./flags.js";

interface ServeFlags extends Omit<ServerOptions, "tls" | "logger"> {
  tlsCert?: string;
  tlsKey?: string;
  tlsClientCa?: string;
}

const LOG_LEVELS = ["trace", "debug", "info", "warn", "error", "fatal", "silent"];

/** The flags that say where the data goes. */
const PLACES = { databaseUrl: "--database-url", dataDir: "--data-dir", memory: "--memory" };

/** Each flag can also be set by the variable of its name. */
function flag(flags: string, description: string): Option {
  const option = new Option(flags, description);
  option.env(`FACTLINE_${option.name().toUpperCase().replaceAll("-", "_")}`);
  return option.required ? option.argParser(notEmpty) : option;
}

export function addServeFlags(command: Command): Command {
  const [port, count] = [wholeNumber(0, 65535), wholeNumber(1)];
  return command
    .optionsGroup("Storage:")
    .addOption(flag("--database-url <url>", "keep the data in this Postgres; DATABASE_URL is read too"))
    .addOption(flag("--schema <name>", "the Postgres schema to use").default("factline"))
    .addOption(flag("--data-dir <folder>", "where the embedded Postgres keeps its data").default(".factline"))
    .addOption(flag("--memory", "keep nothing once the server stops"))
    .optionsGroup("Network:")
    .addOption(flag("--host <address>", "the address to listen on").default("127.0.0.1"))
    .addOption(flag("--port <port>", "the gRPC port; 0 picks a free one").argParser(port).default(7575))
    .addOption(flag("--http-port <port>", "the HTTP port; 0 picks a free one").argParser(port).default(7576))
    .optionsGroup("Access:")
    .addOption(flag("--token <token>", "an admin token to accept besides the stored ones"))
    .addOption(flag("--insecure", "ask for no token on any address, while none exists"))
    .addOption(flag("--tls-cert <file>", "serve TLS with this certificate chain"))
    .addOption(flag("--tls-key <file>", "the private key of --tls-cert"))
    .addOption(flag("--tls-client-ca <file>", "ask clients for a certificate from this authority"))
    .optionsGroup("Load:")
    .addOption(flag("--max-calls <count>", "the most calls open at once").argParser(count))
    .addOption(flag("--max-request-bytes <bytes>", "the most request bytes held at once").argParser(count))
    .optionsGroup("Options:")
    .addOption(flag("--log-level <level>", "the least to log").choices(LOG_LEVELS).default("info"));
}

/** What the parsed flags and variables ask for. */
export function toServerOptions(command: Command): ServerOptions {
  const flags = command.opts<ServeFlags>();
  const { schema, host, port, httpPort, token, maxCalls, maxRequestBytes } = flags;
  const [pair, clientCa] = [readKeyPair(flags), readPem("--tls-client-ca", flags.tlsClientCa)];
  if (clientCa && !pair) throw new UsageError("--tls-client-ca needs --tls-cert and --tls-key.");
  const tls = pair && { ...pair, clientCa };
  const access = { token, insecure: isOn(command, "insecure"), tls };
  return { ...chooseStorage(command), ...access, schema, host, port, httpPort, maxCalls, maxRequestBytes };
}

/** A flag wins over any variable. Among variables, a database wins over a folder, which an image may preset. */
function chooseStorage(command: Command): ServerOptions {
  const flags = command.opts<ServeFlags>();
  const typed = Object.entries(PLACES).filter(([name]) => command.getOptionValueSource(name) === "cli");
  if (typed.length > 1) throw new UsageError(`Give only one of ${typed.map(([, long]) => long).join(" and ")}.`);
  const name = typed[0]?.[0] as keyof typeof PLACES | undefined;
  if (name) return { [name]: flags[name] };

  const databaseUrl = flags.databaseUrl ?? (process.env.DATABASE_URL || undefined);
  const memory = isOn(command, "memory");
  if (memory && databaseUrl) throw new UsageError("Both FACTLINE_MEMORY and a database URL are set; unset one.");
  return { memory, databaseUrl, dataDir: flags.dataDir };
}

/** Commander takes any value of a switch's variable for "on", even `false`. */
function isOn(command: Command, name: "memory" | "insecure"): boolean {
  if (command.getOptionValueSource(name) !== "env") return command.getOptionValue(name) === true;
  const variable = `FACTLINE_${name.toUpperCase()}`;
  const value = process.env[variable] ?? "";
  if (/^(1|true|yes|on)$/i.test(value)) return true;
  if (/^(0|false|no|off)$/i.test(value)) return false;
  throw new UsageError(`${variable} must be true or false.`);
}
