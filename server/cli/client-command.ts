import { Command, Option } from "commander";
import { connect } from "../../sdk/client/connect.js";
import type { Store } from "../../sdk/client/store.js";

export interface ClientFlags {
  url: string;
  namespace: string;
  token?: string;
}

/** A command that talks to a server, with the flags that say which. */
export function clientCommand(name: string): Command {
  return new Command(name)
    .addOption(new Option("--url <address>", "the server's gRPC address").env("FACTLINE_URL").default("localhost:7575"))
    .addOption(new Option("-n, --namespace <name>", "the namespace").env("FACTLINE_NAMESPACE").default("default"))
    .addOption(new Option("--token <token>", "a bearer token").env("FACTLINE_TOKEN"));
}

/** Runs `work` against the server that the flags name, and closes the connection. */
export async function withStore(flags: ClientFlags, work: (store: Store) => Promise<void>): Promise<void> {
  const store = connect(flags.url, { namespace: flags.namespace, token: flags.token, retryFor: "3s" });
  try {
    await work(store);
  } finally {
    await store.close();
  }
}
