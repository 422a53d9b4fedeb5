import { isIPv6 } from "node:net";
import type { ServerTlsOptions } from "../options.js";
import { StartError } from "../start-error.js";
import type { Route } from "./route.js";
import type { CallSettings } from "./serve-call.js";

export interface PortOptions extends CallSettings {
  host: string;
  port: number;
  tls: ServerTlsOptions | undefined;
  routes: readonly Route[];
}

export interface Port {
  /** `host:port`, with the port that was bound. */
  address: string;
  close(): Promise<void>;
}

/** How long a closing port lets its last replies drain, in milliseconds. */
export const DRAIN_TIME = 1000;

/** A client that has frozen or vanished gives up its calls, and with them the keys it holds, within these two. */
export const KEEPALIVE = { interval: 2000, timeout: 6000 };

export function joinAddress(host: string, port: number): string {
  return `${isIPv6(host) ? `[${host}]` : host}:${port}`;
}

/** `flag` is the one that sets this port. */
export function cannotListen({ host, port }: PortOptions, flag: string, error: Error): StartError {
  const code = /\bE[A-Z_]{3,}\b/.exec(error.message)?.[0];
  const cause = code === "EADDRINUSE" ? "the port is taken" : (code ?? "refused");
  return new StartError(`Cannot listen on ${joinAddress(host, port)} (${cause}); choose another --host or ${flag}.`);
}
