import { invalidField, quote } from "../errors/fields.js";
import { checkOptions } from "../errors/options.js";
import { systemClock } from "../time/clock.js";
import { type Span, toMillis } from "../time/span.js";
import { DEFAULT_NAMESPACE } from "../wire/namespace.js";
import { grpcChannel } from "./grpc-channel.js";
import type { Address } from "./server-session.js";
import { createStore, type Store } from "./store.js";
import type { TlsOptions } from "./tls.js";

export interface ConnectOptions {
  /** Default: `FACTLINE_NAMESPACE`, or `default`. */
  namespace?: string;
  /** Default: `FACTLINE_TOKEN`, or none. */
  token?: string;
  /** Default: on for an address that starts with `https://`, otherwise off. */
  tls?: boolean | TlsOptions;
  /**
   * How long a call goes on repeating itself while no server can serve it. Watches and subscriptions wait for ever.
   * Until a first server has answered, 5 s is the most for all. Default: 30 s.
   */
  retryFor?: Span;
}

const ADDRESS = /^(?:(https?|grpcs?):\/\/)?(\[[\da-f:.]+\]|[\w.-]+)(?::(\d{1,5}))?\/?$/i;

/**
 * A store at `host:port`. Give several addresses, in an array or with commas, and it moves to one that answers.
 * The default is `FACTLINE_URL`, or `localhost:7575`. Nothing is sent before the first call.
 */
export function connect(address?: string | readonly string[], options: ConnectOptions = {}): Store {
  checkOptions("connect", options, { namespace: 1, token: 1, tls: 1, retryFor: 1 });
  const { env } = process;
  const {
    namespace = env.FACTLINE_NAMESPACE || DEFAULT_NAMESPACE,
    token = env.FACTLINE_TOKEN,
    retryFor = "30s",
  } = options;
  const parsed = [address ?? (env.FACTLINE_URL || "localhost:7575")].flat().join(",").split(",").map(parseAddress);
  if (token && !/^[!-~]+$/.test(token)) throw invalidField("token", "must be printable ASCII, with no spaces");
  const tls = options.tls ?? parsed.some(({ secure }) => secure);
  const channel = grpcChannel(parsed, token, tls === true ? {} : tls || undefined);
  const onClose = (): void => channel.close();
  return createStore({ channel, namespace, clock: systemClock, retryFor: toMillis(retryFor, "retryFor"), onClose });
}

function parseAddress(address: string): Address & { secure: boolean } {
  const [, scheme = "", host, port = "7575"] = ADDRESS.exec(address.trim()) ?? [];
  if (!host || Number(port) > 65535) {
    // What stands before an @ may be a password.
    throw invalidField("address", `must look like localhost:7575, not ${quote(address.replace(/.*@/, "…@"))}`);
  }
  return { host, port: Number(port), secure: /s$/i.test(scheme) };
}
