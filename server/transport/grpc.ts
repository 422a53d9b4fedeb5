import { createSecureServer, createServer, type IncomingHttpHeaders, type ServerHttp2Stream } from "node:http2";
import { Code } from "@connectrpc/connect";
import { GrpcLink, replyStatus } from "./grpc-link.js";
import { FIRST_BYTES, keepAlive, listen } from "./listen.js";
import type { Port, PortOptions } from "./port.js";
import { pathOf, serveCall } from "./serve-call.js";
import { statusTrailers } from "./status.js";
import { toNodeTls } from "./tls.js";

const CONTENT_TYPE = /^application\/grpc(\+proto)?\s*(;|$)/i;

/** The gate bounds calls and their bytes. An error's trailers may name long streams and fields. */
const HTTP2 = { maxSessionMemory: 2 ** 20, maxSendHeaderBlockLength: 2 ** 24 };

const ignore = (): void => {};

/**
 * Serves gRPC on Node's HTTP/2. The server of grpc-js takes in and inflates whole requests before a handler can count
 * them or ask who sent them, refuses malformed ones with no reason, and takes longer over a call than the store does.
 */
export function serveGrpc(options: PortOptions): Promise<Port> {
  const routes = new Map(options.routes.map((route) => [pathOf(route), route]));
  const server = options.tls
    ? createSecureServer({ ...HTTP2, ...toNodeTls(options.tls), handshakeTimeout: FIRST_BYTES })
    : createServer(HTTP2);

  function answer(stream: ServerHttp2Stream, headers: IncomingHttpHeaders): void {
    // A stream that fails also closes, and that ends its call.
    stream.on("error", ignore);
    if (stream.closed || stream.destroyed) return;
    const route = routes.get(headers[":path"] ?? "");
    if (headers[":method"] !== "POST" || !CONTENT_TYPE.test(headers["content-type"] ?? "")) {
      stream.respond({ ":status": 415 }, { endStream: true });
    } else if (route) void serveCall(route, new GrpcLink(route.method, stream, headers), options);
    else replyStatus(stream, statusTrailers(Code.Unimplemented, "The server has no such RPC."));
  }

  server.on("stream", answer);
  const sessions = keepAlive(server);
  // A session closes once its open calls have had their replies.
  return listen(server, options, "--port", (closed) => {
    for (const session of sessions) session.close();
    return closed;
  });
}
