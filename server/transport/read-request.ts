import { promisify } from "node:util";
import { unzip } from "node:zlib";
import { type DescMessage, fromJsonString, type MessageShape, toBinary } from "@bufbuild/protobuf";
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
/** Likewise for the items of lists and maps. The most events, each with the most tags, stay below this. */
const MOST_ITEMS = 40 * LIMITS.requestEvents;

interface Tally {
  messages: number;
  items: number;
}

/** No port takes in a longer binary message. */
export const LONGEST_BINARY = LIMITS.request + ENVELOPE;
/** JSON spells out field names and has bytes in base64, so the same request is longer. */
export const LONGEST_JSON = 2 * LIMITS.request;

const utf8 = new TextDecoder("utf-8", { fatal: true });

/** Decodes a request, refusing one that is malformed or would take too much memory. */
export function readRequest<D extends DescMessage>(schema: D, bytes: Uint8Array): MessageShape<D> {
  if (bytes.length > LIMITS.request + ((schema as DescMessage) === PipelineRequestSchema ? ENVELOPE : 0)) {
    throw limitExceeded("request", bytes.length, LIMITS.request, "bytes");
  }
  try {
    if (bytes.length > 2 * MOST_MESSAGES) {
      const tally = { messages: 0, items: 0 };
      countBinary(schema, new BinaryReader(bytes), bytes.length, tally);
      checkTally(tally, "nested messages");
    }
    return decode(schema, bytes);
  } catch (error) {
    if (error instanceof FactlineError) throw error;
    throw invalidField("request", `is not a well-formed ${schema.typeName}, with its text in UTF-8`);
  }
}

function checkTally({ messages, items }: Tally, unit: string): void {
  if (messages > MOST_MESSAGES) throw limitExceeded("request", messages, MOST_MESSAGES, unit);
  if (items > MOST_ITEMS) throw limitExceeded("request", items, MOST_ITEMS, "items of lists and maps");
}

function countBinary(schema: DescMessage, reader: BinaryReader, end: number, tally: Tally): void {
  tally.messages++;
  while (reader.pos < end) {
    const [number, wireType] = reader.tag();
    const field = schema.fields.find((candidate) => candidate.number === number);
    const packed = field?.fieldKind === "list" && field.packed;
    if (wireType === WireType.LengthDelimited && (field?.message || packed)) {
      const stop = reader.uint32() + reader.pos;
      if (field?.message) countBinary(field.message, reader, stop, tally);
      else for (; reader.pos < stop; tally.items++) reader.uint32();
    } else {
      if (field?.fieldKind === "list" || field?.fieldKind === "map") tally.items++;
      reader.skip(wireType, number);
    }
  }
}

/** The same for JSON. An unknown field is refused: a misspelt expectation must not turn into none. */
export function readJsonRequest<D extends DescMessage>(schema: D, bytes: Uint8Array): MessageShape<D> {
  const large = bytes.length > 2 * MOST_MESSAGES;
  if (large) checkTally(countJson(bytes), "objects and arrays");
  let message: MessageShape<D>;
  try {
    message = fromJsonString(schema, utf8.decode(bytes));
  } catch (error) {
    const cause = (error as Error).message.slice(0, 300).toWellFormed();
    throw invalidField("request", `is not a ${schema.typeName} in JSON (${cause.replace(/\p{Cc}/gu, " ")})`);
  }
  // The limits are those of the binary form, so that both ports accept the same requests.
  return large ? readRequest(schema, toBinary(schema, message)) : message;
}

const [QUOTE, BACKSLASH, BRACE, BRACKET, COMMA] = Buffer.from('"\\{[,');

function countJson(json: Uint8Array): Tally {
  const tally = { messages: 0, items: 0 };
  let inText = false;
  for (let index = 0; index < json.length; index++) {
    const byte = json[index];
    if (byte === QUOTE) inText = !inText;
    else if (byte === BACKSLASH) index++;
    else if (!inText && (byte === BRACE || byte === BRACKET)) tally.messages++;
    else if (!inText && byte === COMMA) tally.items++;
  }
  return tally;
}

const inflate = promisify(unzip);
let lastTurn: Promise<unknown> = Promise.resolve();

/** One at a time, so that the gate has counted an inflated request before the next takes memory. */
export async function inflateRequest(bytes: Uint8Array, longest: number): Promise<Buffer> {
  const turn = lastTurn.then(() => inflate(bytes, { maxOutputLength: longest, chunkSize: 256 * 1024 }));
  lastTurn = turn.then(
    () => {},
    () => {},
  );
  try {
    return await turn;
  } catch (error) {
    if (error instanceof RangeError) throw requestTooLarge(longest);
    throw invalidField("request", "is marked as compressed, but is not gzip or deflate");
  }
}

/** For a request that is refused before all of it has arrived. */
export function requestTooLarge(longest: number): FactlineError {
  const limit = longest === LONGEST_BINARY ? LIMITS.request : longest;
  const message = `request holds more than ${limit} bytes, which is the limit. Send less.`;
  return new FactlineError("LIMIT_EXCEEDED", message, { field: "request", limit });
}
