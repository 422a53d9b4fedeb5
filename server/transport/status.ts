import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { AnySchema } from "@bufbuild/protobuf/wkt";
import { Metadata, type StatusObject, status } from "@grpc/grpc-js";
import type { FactlineError, Reason } from "../../sdk/errors/factline-error.js";
import { ErrorDetailSchema } from "../../sdk/gen/factline/v1/errors_pb.js";
import { encode } from "../../sdk/wire/codec.js";
import { DETAIL_TRAILER, REASON_TRAILER, toErrorDetail } from "../../sdk/wire/error-detail.js";

export const CODES: Record<Reason, status> = {
  WRONG_EXPECTED_VERSION: status.FAILED_PRECONDITION,
  CONDITION_FAILED: status.FAILED_PRECONDITION,
  STREAM_DELETED: status.FAILED_PRECONDITION,
  SUBSCRIPTION_MISMATCH: status.FAILED_PRECONDITION,
  NAMESPACE_NOT_EMPTY: status.FAILED_PRECONDITION,
  DUPLICATE_EVENT_ID: status.ALREADY_EXISTS,
  SCHEDULE_EXISTS: status.ALREADY_EXISTS,
  STREAM_NOT_FOUND: status.NOT_FOUND,
  SNAPSHOT_NOT_FOUND: status.NOT_FOUND,
  SUBSCRIPTION_NOT_FOUND: status.NOT_FOUND,
  INVALID_FIELD: status.INVALID_ARGUMENT,
  LIMIT_EXCEEDED: status.INVALID_ARGUMENT,
  OVERLOADED: status.RESOURCE_EXHAUSTED,
  STORAGE_UNAVAILABLE: status.UNAVAILABLE,
  SHUTTING_DOWN: status.UNAVAILABLE,
  UNAVAILABLE: status.UNAVAILABLE,
  BAD_TOKEN: status.UNAUTHENTICATED,
  NOT_ALLOWED: status.PERMISSION_DENIED,
  CANCELLED: status.CANCELLED,
  CLOSED: status.CANCELLED,
  INTERNAL: status.INTERNAL,
};

/** The standard services have a reason of their own, which no Factline RPC gives. */
export function codeOf({ reason }: FactlineError<string>): status {
  return reason === "SERVICE_NOT_FOUND" ? status.NOT_FOUND : CODES[reason as Reason];
}

/** The trailers that every protocol sends with an error. */
export function errorTrailers(error: FactlineError): Record<string, string | Buffer> {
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
  return { [REASON_TRAILER]: error.reason, [DETAIL_TRAILER]: detail, "grpc-status-details-bin": Buffer.from(rich) };
}

export function toStatus(error: FactlineError): StatusObject {
  const metadata = new Metadata();
  for (const [name, value] of Object.entries(errorTrailers(error))) metadata.set(name, value);
  // grpc-js percent-encodes the message, and would throw on half a surrogate pair.
  return { code: codeOf(error), details: error.message.toWellFormed(), metadata };
}
