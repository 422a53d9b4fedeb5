import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { AnySchema } from "@bufbuild/protobuf/wkt";
import { Code } from "@connectrpc/connect";
import type { FactlineError, Reason } from "../../sdk/errors/factline-error.js";
import { ErrorDetailSchema } from "../../sdk/gen/factline/v1/errors_pb.js";
import { encode } from "../../sdk/wire/codec.js";
import { DETAIL_TRAILER, REASON_TRAILER, toErrorDetail } from "../../sdk/wire/error-detail.js";

export const CODES: Record<Reason, Code> = {
  WRONG_EXPECTED_VERSION: Code.FailedPrecondition,
  CONDITION_FAILED: Code.FailedPrecondition,
  STREAM_DELETED: Code.FailedPrecondition,
  SUBSCRIPTION_MISMATCH: Code.FailedPrecondition,
  NAMESPACE_NOT_EMPTY: Code.FailedPrecondition,
  DUPLICATE_EVENT_ID: Code.AlreadyExists,
  SCHEDULE_EXISTS: Code.AlreadyExists,
  STREAM_NOT_FOUND: Code.NotFound,
  SNAPSHOT_NOT_FOUND: Code.NotFound,
  SUBSCRIPTION_NOT_FOUND: Code.NotFound,
  INVALID_FIELD: Code.InvalidArgument,
  LIMIT_EXCEEDED: Code.InvalidArgument,
  OVERLOADED: Code.ResourceExhausted,
  STORAGE_UNAVAILABLE: Code.Unavailable,
  SHUTTING_DOWN: Code.Unavailable,
  UNAVAILABLE: Code.Unavailable,
  BAD_TOKEN: Code.Unauthenticated,
  NOT_ALLOWED: Code.PermissionDenied,
  CANCELLED: Code.Canceled,
  CLOSED: Code.Canceled,
  INTERNAL: Code.Internal,
};

/** The standard services have a reason of their own, which no Factline RPC gives. */
export function codeOf({ reason }: FactlineError<string>): Code {
  return reason === "SERVICE_NOT_FOUND" ? Code.NotFound : CODES[reason as Reason];
}

type Trailers = Record<string, string>;

const OK: Trailers = { "grpc-status": "0" };

export function statusTrailers(code: Code, message: string): Trailers {
  // The encoding would throw on half a surrogate pair.
  return { "grpc-status": String(code), "grpc-message": encodeURI(message.toWellFormed()) };
}

/** How a call ends in gRPC and gRPC-Web. */
export function trailersOf(error: FactlineError | undefined): Trailers {
  if (!error) return OK;
  const detail = encode(ErrorDetailSchema, toErrorDetail(error));
  // A google.rpc.Status, written by hand because the protocol imports only well-known types.
  const rich = new BinaryWriter()
    .tag(1, WireType.Varint)
    .int32(codeOf(error))
    .tag(2, WireType.LengthDelimited)
    .string(error.message)
    .tag(3, WireType.LengthDelimited)
    .bytes(encode(AnySchema, { typeUrl: `type.googleapis.com/${ErrorDetailSchema.typeName}`, value: detail }))
    .finish();
  return {
    ...statusTrailers(codeOf(error), error.message),
    [REASON_TRAILER]: error.reason,
    [DETAIL_TRAILER]: detail.toString("base64"),
    "grpc-status-details-bin": Buffer.from(rich).toString("base64"),
  };
}
