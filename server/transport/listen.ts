import { once } from "node:events";
import type { Http2Session } from "node:http2";
import { type AddressInfo, isIPv6, type Server, type Socket } from "node:net";
import { PING_INTERVAL, pingPeer } from "../../sdk/wire/pings.js";
import { StartError } from "../start-error.js";
import type { Port, PortOptions } from "./port.js";

/** How long a new connection may stay silent, in milliseconds. */
export const FIRST_BYTES = 30_000;

/** How long a closing port lets its last replies drain, in milliseconds. */
const DRAIN_TIME = 1000;

/** A client that has frozen or vanished gives up its calls, and with them the keys it holds, this long after a ping. */
const PING_TIMEOUT = 6000;

/**
 * Opens the port that `flag` sets. When it is to close, `drain` says when the last replies have left, and is given a
 * promise that every connection has ended. Then, or after a second, the connections that remain are cut.
 */
export async function listen(
  server: Server,
  { host, port, logger }: PortOptions,
  flag: string,
  drain: (closed: Promise<unknown>) => Promise<unknown>,
): Promise<Port> {
  const sockets = new Set<Socket>();
  server.on("connection", (socket) => {
    sockets.add(socket);
    socket.setNoDelay(true).setKeepAlive(true, PING_INTERVAL);
    socket.once("close", () => sockets.delete(socket));
  });
  try {
    await once(server.listen(port, host), "listening");
  } catch (error) {
    const { code = "refused" } = error as NodeJS.ErrnoException;
    const cause = code === "EADDRINUSE" ? "the port is taken" : code;
    throw new StartError(`Cannot listen on ${joinAddress(host, port)} (${cause}); choose another --host or ${flag}.`);
  }
  server.on("error", ({ code }: NodeJS.ErrnoException) => logger.warn({ code }, "cannot accept a connection"));
  return {
    address: joinAddress(host, (server.address() as AddressInfo).port),
    async close(): Promise<void> {
      const closed = new Promise((resolve) => server.close(resolve));
      await new Promise((resolve) => {
        const timer = setTimeout(resolve, DRAIN_TIME);
        void drain(closed)
          .then(resolve)
          .finally(() => clearTimeout(timer));
      });
      for (const socket of sockets) socket.destroy();
      await closed;
    },
  };
}

/** Pings an HTTP/2 server's sessions, and ends those that stop answering. The result always holds the open ones. */
export function keepAlive(server: Server): ReadonlySet<Http2Session> {
  const sessions = new Set<Http2Session>();
  server.on("session", (session: Http2Session) => {
    pingPeer(session, { timeout: PING_TIMEOUT, onSilence: () => session.destroy() });
    sessions.add(session);
    session.once("close", () => sessions.delete(session));
  });
  return sessions;
}

function joinAddress(host: string, port: number): string {
  return `${isIPv6(host) ? `[${host}]` : host}:${port}`;
}
