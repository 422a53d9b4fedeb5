import type { IncomingHttpHeaders } from "node:http";
import { BlockList, isIP } from "node:net";
import { FactlineError } from "../../sdk/errors/factline-error.js";

/** Gives a request's header by its lower-case name. */
export type HeaderOf = (name: string) => string | undefined;

export function headerOf(headers: IncomingHttpHeaders): HeaderOf {
  return (name) => (name === "host" ? (headers[":authority"] ?? headers.host) : headers[name])?.toString();
}

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet("127.0.0.0", 8);
LOOPBACK.addAddress("::1", "ipv6");

/** Whether a host name or address can only ever mean this machine. */
export function isLoopback(host: string): boolean {
  const family = isIP(host);
  return family === 0 ? host.toLowerCase() === "localhost" : LOOPBACK.check(host, family === 4 ? "ipv4" : "ipv6");
}

/**
 * Keeps web pages away from a server that asks for no token. A foreign page gives itself away by its `origin`.
 * One whose own name was pointed at this machine has a matching origin, and gives itself away by its `host`.
 */
export function refuseForeignPage(header: HeaderOf, onLoopback: boolean): void {
  const host = header("host")?.toLowerCase();
  const origin = header("origin")?.toLowerCase();
  if (origin !== undefined && origin !== `http://${host}` && origin !== `https://${host}`) {
    throw new FactlineError("NOT_ALLOWED", "A page from another origin may not use an open server. Create a token.");
  }
  if (onLoopback && host !== undefined && !isLoopback(host.replace(/:\d+$/, "").replace(/^\[(.*)\]$/, "$1"))) {
    const message = "An open server answers only as localhost or by its address. Use one of those, or create a token.";
    throw new FactlineError("NOT_ALLOWED", message);
  }
}
