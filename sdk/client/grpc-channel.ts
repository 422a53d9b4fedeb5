import type { OutgoingHttpHeaders } from "node:http2";
import type { DescMessage, MessageShape } from "@bufbuild/protobuf";
import { decode } from "../wire/codec.js";
import { NAMESPACE_HEADER } from "../wire/error-detail.js";
import { encodeFrame } from "../wire/frames.js";
import type { Channel, Exchange, Method } from "./channel.js";
import { Endpoints } from "./endpoints.js";
import { GrpcCall } from "./grpc-call.js";
import type { Address } from "./server-session.js";
import { type TlsOptions, toSecureContext } from "./tls.js";

/** Speaks gRPC on Node's HTTP/2. The layers of grpc-js would add a twelfth to the time of a lone append. */
export function grpcChannel(addresses: readonly Address[], token?: string, tls?: TlsOptions): Channel {
  const endpoints = new Endpoints(addresses, tls && toSecureContext(tls));
  const common: OutgoingHttpHeaders = { ":method": "POST", "content-type": "application/grpc", te: "trailers" };
  if (token) common.authorization = `Bearer ${token}`;
  return {
    async start<I extends DescMessage, O extends DescMessage>(
      method: Method<I, O>,
      namespace: string,
    ): Promise<Exchange<I, O>> {
      let session = await endpoints.ready();
      // Another call may have retired that session while this one waited for its turn.
      for (let next = endpoints.ready(); next !== session; next = endpoints.ready()) session = await next;
      const path = `/${method.parent.typeName}/${method.name}`;
      const call = new GrpcCall(session, { ":path": path, ...common, [NAMESPACE_HEADER]: namespace });

      async function* responses(): AsyncGenerator<MessageShape<O>> {
        try {
          while (true) {
            const bytes = call.read();
            if (bytes) yield decode(method.output, bytes) as MessageShape<O>;
            else if (call.ending) break;
            else await call.changed();
          }
        } finally {
          call.cancel();
        }
        if (call.ending.unavailable) endpoints.avoid(session);
        if (call.ending.error) throw call.ending.error;
      }

      return {
        responses: responses(),
        send: (request) => call.write(encodeFrame(method.input, request)),
        end: () => call.end(),
        cancel: () => call.cancel(),
        avoidServer: () => endpoints.avoid(session),
      };
    },
    close: () => endpoints.close(),
  };
}
