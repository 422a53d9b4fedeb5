import type { DescMessage, MessageShape } from "@bufbuild/protobuf";
import { type ChannelCredentials, credentials, Metadata, type StatusObject, status } from "@grpc/grpc-js";
import { FactlineError } from "../errors/factline-error.js";
import { ErrorDetailSchema } from "../gen/factline/v1/errors_pb.js";
import { decode, encode } from "../wire/codec.js";
import { DETAIL_TRAILER, fromErrorDetail, NAMESPACE_HEADER } from "../wire/error-detail.js";
import type { Channel, Exchange, Method } from "./channel.js";
import { Endpoints } from "./endpoints.js";

/** Certificates and keys are PEM. */
export interface TlsOptions {
  /** The authority that signed the server's certificate. Default: those that Node trusts. */
  ca?: string | Uint8Array;
  /** The client's own certificate, for mutual TLS. */
  cert?: string | Uint8Array;
  /** The private key of `cert`. */
  key?: string | Uint8Array;
}

const same = (bytes: Buffer): Buffer => bytes;

export function grpcChannel(addresses: readonly string[], token?: string, tls?: TlsOptions): Channel {
  const endpoints = new Endpoints(addresses, toCredentials(tls));
  return {
    async start<I extends DescMessage, O extends DescMessage>(
      method: Method<I, O>,
      namespace: string,
    ): Promise<Exchange<I, O>> {
      let client = await endpoints.ready();
      // Another call may have closed that client while this one waited for its turn.
      for (let next = endpoints.ready(); next !== client; next = endpoints.ready()) client = await next;
      const metadata = new Metadata();
      metadata.set(NAMESPACE_HEADER, namespace);
      if (token) metadata.set("authorization", `Bearer ${token}`);
      const call = client.makeBidiStreamRequest(`/${method.parent.typeName}/${method.name}`, same, same, metadata);

      let ending: StatusObject | undefined;
      let wake = (): void => {};
      const poke = (): void => wake();
      call.on("error", poke).on("readable", poke);
      call.on("status", (final: StatusObject) => {
        ending = final;
        wake();
      });

      async function* responses(): AsyncGenerator<MessageShape<O>> {
        try {
          while (true) {
            const bytes = call.read() as Buffer | null;
            if (bytes !== null) yield decode(method.output, bytes) as MessageShape<O>;
            else if (ending) break;
            else {
              await new Promise<void>((resolve) => {
                wake = resolve;
              });
            }
          }
        } finally {
          if (!ending) call.cancel();
        }
        if (ending.code === status.OK) return;
        if (ending.code === status.UNAVAILABLE) endpoints.avoid(client);
        throw toError(ending);
      }

      return {
        responses: responses(),
        send: (request) => void call.write(encode(method.input, request)),
        end: () => void call.end(),
        cancel: () => call.cancel(),
        avoidServer: () => endpoints.avoid(client),
      };
    },
    close: () => endpoints.close(),
  };
}

function toCredentials(tls: TlsOptions | undefined): ChannelCredentials {
  if (!tls) return credentials.createInsecure();
  const [ca, key, cert] = [tls.ca, tls.key, tls.cert].map((pem) => (pem === undefined ? null : Buffer.from(pem)));
  return credentials.createSsl(ca, key, cert);
}

function toError({ code, details, metadata }: StatusObject): FactlineError {
  const [detail] = metadata.get(DETAIL_TRAILER);
  if (detail) return fromErrorDetail(decode(ErrorDetailSchema, detail as Buffer));
  if (code === status.RESOURCE_EXHAUSTED && /larger than max/.test(details)) {
    return new FactlineError("LIMIT_EXCEEDED", `The request is too large (${details}). Send less.`, {
      field: "request",
    });
  }
  if (code === status.UNIMPLEMENTED) {
    return new FactlineError("INTERNAL", `The server lacks this call (${details}). Check the address, or upgrade it.`);
  }
  if (/HTTP status code 415/.test(details)) {
    const advice = "Give the server's gRPC port (7575 by default), not its HTTP port.";
    return new FactlineError("UNAVAILABLE", `The address does not speak gRPC (${details}). ${advice}`);
  }
  return new FactlineError("UNAVAILABLE", `The connection to the server was lost (${details}).`);
}
