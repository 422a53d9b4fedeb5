import type { DescMessage, MessageShape } from "@bufbuild/protobuf";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { FactlineError } from "../../sdk/errors/factline-error.js";
import { invalidField, limitExceeded } from "../../sdk/errors/fields.js";
import { PipelineRequestSchema } from "../../sdk/gen/factline/v1/events_pb.js";
import { decode } from "../../sdk/wire/codec.js";
import { LIMITS } from "../../sdk/wire/limits.js";

/** Room for a pipeline's own fields around an append of the largest size. */
const ENVELOPE = 64;
/** Two bytes on the wire can become an object of hundreds, so a large request is counted before it is decoded. */
const MOST_MESSAGES = 8 * LIMITS.requestEvents;

/** Decodes a request, refusing one that is malformed or would take too much memory. */
export function readRequest<D extends DescMessage>(schema: D, bytes: Uint8Array): MessageShape<D> {
  if (bytes.length > LIMITS.request + ((schema as DescMessage) === PipelineRequestSchema ? ENVELOPE : 0)) {
    throw limitExceeded("request", bytes.length, LIMITS.request, "bytes");
  }
  try {
    if (bytes.length > 2 * MOST_MESSAGES) {
      const count = countMessages(schema, new BinaryReader(bytes), bytes.length);
      if (count > MOST_MESSAGES) throw limitExceeded("request", count, MOST_MESSAGES, "nested messages");
    }
    return decode(schema, bytes);
  } catch (error) {
    if (error instanceof FactlineError) throw error;
    throw invalidField("request", `is not a well-formed ${schema.typeName}, with its text in UTF-8`);
  }
}

function countMessages(schema: DescMessage, reader: BinaryReader, end: number): number {
  let count = 1;
  while (reader.pos < end) {
    const [number, wireType] = reader.tag();
    const field = schema.fields.find((candidate) => candidate.number === number);
    if (field?.message && wireType === WireType.LengthDelimited) {
      const length = reader.uint32();
      count += countMessages(field.message, reader, reader.pos + length);
    } else reader.skip(wireType, number);
  }
  return count;
}
