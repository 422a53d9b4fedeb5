import { createSecureContext } from "node:tls";
import { Command, Option } from "commander";
import { connect } from "../../sdk/client/connect.js";
import type { Store } from "../../sdk/client/store.js";
import type { TlsOptions } from "../../sdk/client/tls.js";
import { notEmpty, readKeyPair, readPem, UsageError } from "./flags.js";

export interface ClientFlags {
  url: string;
  namespace: string;
  token?: string;
  tlsCa?: string;
  tlsCert?: string;
  tlsKey?: string;
}

/** A command that talks to a server, with the flags that say which. */
export function clientCommand(name: string): Command {
  const option = (flags: string, description: string, variable: string): Option =>
    new Option(flags, description).env(`FACTLINE_${variable}`).argParser(notEmpty).helpGroup("Connection:");
  // The variables of the client's key pair differ from the server's, because one shell may run both.
  return new Command(name)
    .addOption(
      option("--url <address>", "the server's gRPC address; https:// for TLS", "URL").default("localhost:7575"),
    )
    .addOption(option("-n, --namespace <name>", "the namespace", "NAMESPACE").default("default"))
    .addOption(option("--token <token>", "a bearer token", "TOKEN"))
    .addOption(option("--tls-ca <file>", "use TLS, and trust this authority", "TLS_CA"))
    .addOption(option("--tls-cert <file>", "use TLS, and present this certificate", "CLIENT_TLS_CERT"))
    .addOption(option("--tls-key <file>", "the private key of --tls-cert", "CLIENT_TLS_KEY"));
}

/** Runs `work` against the server that the flags name, and closes the connection. */
export async function withStore(flags: ClientFlags, work: (store: Store) => Promise<void>): Promise<void> {
  const { namespace, token } = flags;
  const store = connect(flags.url, { namespace, token, tls: tlsOptions(flags), retryFor: "3s" });
  try {
    await work(store);
  } finally {
    await store.close();
  }
}

function tlsOptions(flags: ClientFlags): TlsOptions | undefined {
  const [ca, pair] = [readPem("--tls-ca", flags.tlsCa), readKeyPair(flags)];
  if (!ca && !pair) return undefined;
  try {
    createSecureContext(pair);
  } catch (error) {
    throw new UsageError(`Cannot use --tls-cert with --tls-key (${(error as Error).message}).`);
  }
  return { ca, ...pair };
}
