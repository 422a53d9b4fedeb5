import { createServer as createHttp1Server } from "node:http";
import { createServer as createHttp2Server, createSecureServer, type Http2Server } from "node:http2";
import type { Server, Socket } from "node:net";
import { setImmediate } from "node:timers/promises";
import { FIRST_BYTES, keepAlive, listen } from "../listen.js";
import type { Port, PortOptions } from "../port.js";
import { toNodeTls } from "../tls.js";
import type { HttpRequest, HttpResponse } from "./messages.js";

type Handler = (request: HttpRequest, response: HttpResponse) => void;

/** No HTTP/1.1 method starts like HTTP/2's preface. */
const PREFACE_START = "PRI";
/** Node's default of 10 MB a session would refuse new streams while a few large replies wait. The gate has the bounds. */
const HTTP2 = { maxSessionMemory: 1024, settings: { maxConcurrentStreams: 1000 } };

/** Listens for HTTP/1.1 and HTTP/2 on one port, with or without TLS. */
export function listenHttp(options: PortOptions, handle: Handler): Promise<Port> {
  const replies = new Set<HttpResponse>();
  let onQuiet = (): void => {};
  const onRequest: Handler = (request, response) => {
    replies.add(response);
    response.once("close", () => {
      replies.delete(response);
      if (replies.size === 0) onQuiet();
    });
    if (request.httpVersionMajor === 1 && !response.socket) closeWithSocket(request.socket, response);
    handle(request, response);
  };

  const http2 = options.tls
    ? createSecureServer({ ...HTTP2, ...toNodeTls(options.tls), allowHTTP1: true, handshakeTimeout: FIRST_BYTES })
    : createHttp2Server(HTTP2);
  keepAlive((http2 as Server).on("request", onRequest));
  const server: Server = options.tls ? http2 : cleartextServer(http2 as Http2Server, onRequest);
  return listen(server, options, "--http-port", async () => {
    if (replies.size > 0) {
      await new Promise<void>((resolve) => {
        onQuiet = resolve;
      });
    }
    // HTTP/2 hands its last frames to the socket a turn after a stream has closed.
    await setImmediate();
  });
}

/** Without TLS nothing negotiates the version, so a connection's first bytes tell which server gets it. */
function cleartextServer(http2: Http2Server, onRequest: Handler): Server {
  // The HTTP/1.1 server is the one that listens, because it enforces its timeouts only then.
  const http1 = createHttp1Server(onRequest);
  const [serveHttp1] = http1.listeners("connection") as [(socket: Socket) => void];
  return http1.removeAllListeners("connection").on("connection", (socket: Socket) => {
    const drop = (): void => void socket.destroy();
    const sniff = (): void => {
      const start = socket.read(PREFACE_START.length) as Buffer | null;
      // A shorter piece comes only before the end, which drops the connection.
      if (start?.length !== PREFACE_START.length) return;
      socket.setTimeout(0).off("readable", sniff).off("timeout", drop).off("end", drop).unshift(start);
      if (start.toString("latin1") === PREFACE_START) {
        socket.allowHalfOpen = false;
        http2.emit("connection", socket);
      } else serveHttp1.call(http1, socket);
    };
    socket.setTimeout(FIRST_BYTES).on("readable", sniff).on("timeout", drop).on("end", drop).on("error", drop);
  });
}

const queuedReplies = new WeakMap<Socket, Set<HttpResponse>>();

/** Node never closes an HTTP/1.1 reply that is still queued behind another when the connection ends. */
function closeWithSocket(socket: Socket, response: HttpResponse): void {
  const queued = queuedReplies.get(socket) ?? new Set();
  if (!queuedReplies.has(socket)) {
    queuedReplies.set(socket, queued);
    socket.once("close", () => {
      for (const one of queued) one.emit("close");
    });
  }
  queued.add(response);
  response.once("socket", () => queued.delete(response));
}
