import type { IncomingHttpHeaders } from "node:http2";
import { unescape as percentDecode } from "node:querystring";
import { FactlineError } from "../errors/factline-error.js";
import { quote } from "../errors/fields.js";
import { ErrorDetailSchema } from "../gen/factline/v1/errors_pb.js";
import { decode } from "../wire/codec.js";
import { DETAIL_TRAILER, fromErrorDetail } from "../wire/error-detail.js";

/** The values of `grpc-status` that the client tells apart. */
const STATUS = { ok: "0", resourceExhausted: "8", unimplemented: "12", unavailable: "14" };

/** How a call ended. */
export interface Ending {
  error?: FactlineError;
  /** Whether another server might do better. */
  unavailable?: boolean;
}

export function lost(cause: string): Ending {
  const error = new FactlineError("UNAVAILABLE", `The connection to the server was lost (${cause}).`);
  return { error, unavailable: true };
}

export function notGrpc(sign: string, advice: string = "Check the address, and any proxy on the way."): Ending {
  const error = new FactlineError("UNAVAILABLE", `The address does not speak gRPC (${sign}). ${advice}`);
  return { error, unavailable: true };
}

/** Nothing when messages follow these headers. */
export function refusalIn(headers: IncomingHttpHeaders): Ending | undefined {
  const status = Number(headers[":status"]);
  const sign = `HTTP status ${status}`;
  if (status === 200) return headers["content-type"]?.startsWith("application/grpc") ? undefined : notGrpc(sign);
  if (status === 415) return notGrpc(sign, "Give the server's gRPC port (7575 by default), not its HTTP port.");
  // What gRPC makes of a proxy's own answers.
  if (status === 404) return unimplemented(sign);
  return [429, 502, 503, 504].includes(status) ? lost(sign) : notGrpc(sign);
}

export function fromTrailers(trailers: IncomingHttpHeaders): Ending {
  const status = trailers["grpc-status"];
  if (status === STATUS.ok) return {};
  const error = errorIn(trailers);
  if (error) return { error, unavailable: status === STATUS.unavailable };
  // Without a detail, the status is a proxy's or a server's that lacks the RPC.
  const message = percentDecode(String(trailers["grpc-message"] ?? ""));
  const cause = `gRPC status ${Number(status)}, ${quote(message)}`;
  if (status === STATUS.unimplemented) return unimplemented(cause);
  if (status === STATUS.resourceExhausted && /larger than max/.test(message)) {
    const text = `The request is too large (${cause}). Send less.`;
    return { error: new FactlineError("LIMIT_EXCEEDED", text, { field: "request" }) };
  }
  return lost(cause);
}

function unimplemented(cause: string): Ending {
  const message = `The server lacks this call (${cause}). Check the address, or upgrade it.`;
  return { error: new FactlineError("INTERNAL", message) };
}

function errorIn(trailers: IncomingHttpHeaders): FactlineError | undefined {
  try {
    const detail = decode(ErrorDetailSchema, Buffer.from(String(trailers[DETAIL_TRAILER] ?? ""), "base64"));
    return detail.reason ? fromErrorDetail(detail) : undefined;
  } catch {
    return undefined;
  }
}
