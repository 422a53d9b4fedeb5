import { Server, ServerCredentials, ServerInterceptingCall, type ServerInterceptor } from "@grpc/grpc-js";
import type { ServerTlsOptions } from "../options.js";
import { GrpcLink } from "./grpc-link.js";
import { cannotListen, DRAIN_TIME, joinAddress, KEEPALIVE, type Port, type PortOptions } from "./port.js";
import { LONGEST_BINARY } from "./read-request.js";
import type { Route } from "./route.js";
import { pathOf, serveCall } from "./serve-call.js";
import { toNodeTls } from "./tls.js";

const same = (bytes: Buffer): Buffer => bytes;
const idle = (): void => {};

export async function serveGrpc(options: PortOptions): Promise<Port> {
  const routes = new Map(options.routes.map((route) => [pathOf(route), route]));
  // Calls are answered here and never reach a grpc-js handler. A unary handler would run only after the whole request
  // was read, whoever sent it, and grpc-js would answer a missing message by its own rules.
  const answer: ServerInterceptor = ({ path }, call) => {
    const route = routes.get(path) as Route;
    const link = new GrpcLink(route.method, call);
    link.start(() => void serveCall(route, link, options));
    return new ServerInterceptingCall(call, { start: idle });
  };
  const server = new Server({
    interceptors: [answer],
    "grpc.max_receive_message_length": LONGEST_BINARY,
    "grpc.keepalive_time_ms": KEEPALIVE.interval,
    "grpc.keepalive_timeout_ms": KEEPALIVE.timeout,
    "grpc.enable_channelz": 0,
    "grpc-node.flow_control_window": 4 * 1024 * 1024,
  });
  // Messages stay bytes in grpc-js, so that a malformed one is refused by our rules.
  for (const path of routes.keys()) server.register(path, idle, same, same, "unary");
  const port = await new Promise<number>((resolve, reject) => {
    server.bindAsync(joinAddress(options.host, options.port), toCredentials(options.tls), (error, bound) => {
      if (error) reject(cannotListen(options, "--port", error));
      else resolve(bound);
    });
  });
  return {
    address: joinAddress(options.host, port),
    close: () =>
      new Promise((resolve) => {
        const done = (): void => {
          clearTimeout(timer);
          server.forceShutdown();
          resolve();
        };
        const timer = setTimeout(done, DRAIN_TIME);
        server.tryShutdown(done);
      }),
  };
}

function toCredentials(tls: ServerTlsOptions | undefined): ServerCredentials {
  if (!tls) return ServerCredentials.createInsecure();
  const { cert, key, ca } = toNodeTls(tls);
  return ServerCredentials.createSsl(ca ?? null, [{ cert_chain: cert, private_key: key }], ca !== undefined);
}
