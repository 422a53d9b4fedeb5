import type { DescMethod, JsonObject } from "@bufbuild/protobuf";
import { ConnectError } from "@connectrpc/connect";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import { codeToHttpStatus, endStreamFlag, errorToJson } from "@connectrpc/connect/protocol-connect";
import { trailerFlag } from "@connectrpc/connect/protocol-grpc-web";
import type { FactlineError } from "../../../sdk/errors/factline-error.js";
import { ErrorDetailSchema } from "../../../sdk/gen/factline/v1/errors_pb.js";
import { REASON_TRAILER, toErrorDetail } from "../../../sdk/wire/error-detail.js";
import { codeOf, trailersOf } from "../status.js";
import { type HttpResponse, writeHead } from "./messages.js";

/** How one of the HTTP port's protocols wraps messages and errors. */
export interface Protocol {
  json: boolean;
  /** Whether each request has a five-byte prefix. Otherwise the body is the one request, and errors are HTTP's. */
  framed: boolean;
  /** The header that names the compression of requests. */
  encodingHeader: string;
  responseType: string;
  wrap(message: Uint8Array): Uint8Array;
  /** The last bytes of a reply that has begun. */
  ending(error: FactlineError | undefined): Uint8Array;
}

const CONTENT_TYPE = /^application\/(json|proto|connect\+(?:json|proto)|grpc-web(?:\+json|\+proto)?)\s*(?:;|$)/;
const NEWLINE = Buffer.from("\n");
const NOTHING = Buffer.alloc(0);

export const CONTENT_TYPES =
  "application/json, application/proto, application/connect+json, application/connect+proto, application/grpc-web+proto, application/grpc-web+json";

/** None of these types is one that a web page may send to another origin without asking first. */
export function protocolFor(contentType: string, { methodKind }: DescMethod): Protocol | undefined {
  const type = CONTENT_TYPE.exec(contentType.toLowerCase())?.[1];
  if (!type) return undefined;
  const json = type.endsWith("json");
  const responseType = `application/${type}`;
  if (type.startsWith("grpc-web")) {
    return { json, framed: true, encodingHeader: "grpc-encoding", responseType, wrap: frame, ending: webTrailers };
  }
  if (type.startsWith("connect")) {
    const encodingHeader = "connect-content-encoding";
    return { json, framed: true, encodingHeader, responseType, wrap: frame, ending: connectEnd };
  }
  const plain = { json, framed: false, encodingHeader: "content-encoding" };
  if (methodKind === "unary") return { ...plain, responseType, wrap: (message) => message, ending: () => NOTHING };
  if (methodKind !== "server_streaming" || !json) return undefined;
  // Connect's frames are hard to type in a shell, so plain JSON to a server stream is answered in JSON Lines.
  return {
    ...plain,
    responseType: "application/jsonl",
    wrap: (message) => Buffer.concat([message, NEWLINE]),
    ending: (error) => (error ? Buffer.from(`${JSON.stringify({ error: toJsonError(error) })}\n`) : NOTHING),
  };
}

/** An error as the whole reply, in the form of a Connect unary call. */
export function replyError(response: HttpResponse, error: FactlineError): void {
  const status = codeToHttpStatus(codeOf(error));
  writeHead(response, status, "application/json", { [REASON_TRAILER]: error.reason });
  response.end(JSON.stringify(toJsonError(error)));
}

function toJsonError(error: FactlineError): JsonObject {
  const details = [{ desc: ErrorDetailSchema, value: toErrorDetail(error) }];
  return errorToJson(new ConnectError(error.message, codeOf(error), undefined, details), undefined);
}

function frame(message: Uint8Array): Uint8Array {
  return encodeEnvelope(0, message);
}

function connectEnd(error: FactlineError | undefined): Uint8Array {
  const end = error ? { error: toJsonError(error), metadata: { [REASON_TRAILER]: [error.reason] } } : {};
  return encodeEnvelope(endStreamFlag, Buffer.from(JSON.stringify(end)));
}

function webTrailers(error: FactlineError | undefined): Uint8Array {
  const lines = Object.entries(trailersOf(error)).map(([name, value]) => `${name}: ${value}\r\n`);
  return encodeEnvelope(trailerFlag, Buffer.from(lines.join("")));
}
