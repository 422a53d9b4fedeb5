import { isIPv6 } from "node:net";
import {
  type Metadata,
  Server,
  ServerCredentials,
  type ServerDuplexStream,
  type ServerUnaryCall,
  type sendUnaryData,
} from "@grpc/grpc-js";
import type { Logger } from "pino";
import { onAbort } from "../../sdk/flow/abort.js";
import { encode } from "../../sdk/wire/codec.js";
import { LIMITS } from "../../sdk/wire/limits.js";
import { StartError } from "../start-error.js";
import { clientLeft, type Gate, type OpenCall } from "./gate.js";
import { toPublicError } from "./public-error.js";
import { readRequest } from "./read-request.js";
import { type Request, type Route, runRoute } from "./route.js";
import { toStatus } from "./status.js";

type Stream = ServerDuplexStream<Buffer, Buffer>;

export interface GrpcOptions {
  host: string;
  port: number;
  routes: readonly Route[];
  gate: Gate;
  logger: Logger;
}

export interface Port {
  /** `host:port`, with the port that was bound. */
  address: string;
  close(): Promise<void>;
}

const same = (bytes: Buffer): Buffer => bytes;

export async function serveGrpc(options: GrpcOptions): Promise<Port> {
  const server = new Server({
    // Twice the limit, so that a request a little over it gets a typed error and not grpc-js's own.
    "grpc.max_receive_message_length": 2 * LIMITS.request,
    // A client that has frozen or vanished gives up its calls within these two.
    "grpc.keepalive_time_ms": 10_000,
    "grpc.keepalive_timeout_ms": 20_000,
    "grpc.enable_channelz": 0,
    "grpc-node.flow_control_window": 4 * 1024 * 1024,
  });
  for (const route of options.routes) {
    const path = `/${route.method.parent.typeName}/${route.method.name}`;
    // Messages stay bytes here, so that a malformed one is refused by our rules. On the wire every kind is a duplex.
    if (route.kind === "unary") server.register(path, unaryHandler(route, options), same, same, "unary");
    else server.register(path, (stream: Stream) => void serveStream(route, stream, options), same, same, "bidi");
  }
  const host = isIPv6(options.host) ? `[${options.host}]` : options.host;
  const port = await new Promise<number>((resolve, reject) => {
    server.bindAsync(`${host}:${options.port}`, ServerCredentials.createInsecure(), (error, bound) => {
      if (!error) return resolve(bound);
      const cause = /EADDRINUSE/.test(error.message)
        ? "the port is taken"
        : (/\bE[A-Z]+\b/.exec(error.message)?.[0] ?? "refused");
      reject(new StartError(`Cannot listen on ${host}:${options.port} (${cause}); choose another --host or --port.`));
    });
  });
  return {
    address: `${host}:${port}`,
    close: () =>
      new Promise((resolve) => {
        const done = (): void => {
          clearTimeout(timer);
          server.forceShutdown();
          resolve();
        };
        const timer = setTimeout(done, 1000);
        server.tryShutdown(done);
      }),
  };
}

function headers(metadata: Metadata): (name: string) => string | undefined {
  return (name) => metadata.get(name)[0]?.toString();
}

function unaryHandler(route: Route & { kind: "unary" }, { gate, logger }: GrpcOptions) {
  return async (unary: ServerUnaryCall<Buffer, Buffer>, reply: sendUnaryData<Buffer>): Promise<void> => {
    let call: OpenCall | undefined;
    try {
      call = await gate.open(route, headers(unary.metadata));
      // grpc-js also reports a finished call as cancelled.
      unary.once("cancelled", () => call?.abort(clientLeft));
      const response = await route.handle(readRequest(route.method.input, unary.request), call);
      reply(null, encode(route.method.output, response));
    } catch (error) {
      reply(toStatus(toPublicError(error, logger)));
    } finally {
      call?.end();
      call = undefined;
    }
  };
}

async function serveStream(route: Route, stream: Stream, { gate, logger }: GrpcOptions): Promise<void> {
  let call: OpenCall | undefined;
  try {
    call = await gate.open(route, headers(stream.metadata));
    stream.once("cancelled", () => call?.abort(clientLeft));
    if (stream.cancelled) return;
    const { signal } = call;
    let flushed = (): void => {};
    onAbort(signal, () => flushed());
    for await (const response of runRoute(route, incoming(route, stream, signal), call)) {
      if (stream.cancelled) return;
      // One message at a time: write() would buffer without bound, and after a cancel its callback never runs.
      await new Promise<void>((resolve) => {
        flushed = resolve;
        stream.write(encode(route.method.output, response), () => resolve());
        if (signal.aborted) resolve();
      });
    }
    stream.end();
  } catch (error) {
    stream.emit("error", toStatus(toPublicError(error, logger)));
  } finally {
    call?.end();
  }
}

/** Pulls requests one by one, so a handler that pauses pushes back on the client. */
async function* incoming(route: Route, stream: Stream, signal: AbortSignal): AsyncGenerator<Request> {
  let wake = (): void => {};
  const poke = (): void => wake();
  stream.on("readable", poke).on("end", poke);
  onAbort(signal, poke);
  while (true) {
    signal.throwIfAborted();
    const bytes = stream.read() as Buffer | null;
    if (bytes !== null) yield readRequest(route.method.input, bytes);
    else if (stream.readableEnded) return;
    else {
      await new Promise<void>((resolve) => {
        wake = resolve;
      });
    }
  }
}
