import {
  create,
  type DescMessage,
  fromBinary,
  type MessageInitShape,
  type MessageShape,
  toBinary,
} from "@bufbuild/protobuf";
import { compile } from "./compile.js";
import { Reader } from "./reader.js";
import { Writer } from "./writer.js";

const writer = new Writer();

// Compiled code takes the usual messages. Whatever it cannot take, valid or not, the library decides.

/** The result starts with `room` bytes for the caller to fill. */
export function encode<D extends DescMessage>(schema: D, message: MessageInitShape<D>, room: number = 0): Buffer {
  const compiled = compile(schema);
  if (compiled) {
    try {
      writer.position = room;
      compiled.write(writer, message);
      return writer.finish();
    } catch {}
  }
  return Buffer.concat([Buffer.alloc(room), toBinary(schema, create(schema, message))]);
}

/** Fields of type `bytes` are views into `bytes`. */
export function decode<D extends DescMessage>(schema: D, bytes: Uint8Array): MessageShape<D> {
  const compiled = compile(schema);
  if (compiled) {
    try {
      return compiled.read(new Reader(bytes), bytes.length) as MessageShape<D>;
    } catch {}
  }
  return fromBinary(schema, bytes, { readUnknownFields: false });
}
