import type { DescMessage, MessageInitShape } from "@bufbuild/protobuf";
import { encode } from "./codec.js";

/** A flag byte, and the message's length in four. gRPC, gRPC-Web and Connect's streams all frame messages so. */
export const PREFIX = 5;

/** A message behind its prefix, not compressed. */
export function encodeFrame<D extends DescMessage>(schema: D, message: MessageInitShape<D>): Buffer {
  const bytes = encode(schema, message, PREFIX);
  bytes.writeUInt8(0, 0);
  bytes.writeUInt32BE(bytes.length - PREFIX, 1);
  return bytes;
}

/** Bytes that come in chunks and leave in pieces of other lengths. Whoever pushes them bounds `size`. */
export class Chunks {
  readonly #chunks: Buffer[] = [];
  #size = 0;

  get size(): number {
    return this.#size;
  }

  push(chunk: Buffer): void {
    this.#chunks.push(chunk);
    this.#size += chunk.length;
  }

  /** `length` is at most `size`. */
  take(length: number): Buffer {
    // A chunk is a view of a whole read from the socket, which a copy does not keep in memory.
    const taken = Buffer.allocUnsafe(length);
    let used = 0;
    for (let filled = 0; filled < length; ) {
      const chunk = this.#chunks[used] as Buffer;
      const copied = chunk.copy(taken, filled);
      if (copied < chunk.length) this.#chunks[used] = chunk.subarray(copied);
      else used++;
      filled += copied;
    }
    this.#chunks.splice(0, used);
    this.#size -= length;
    return taken;
  }

  clear(): void {
    this.#chunks.length = 0;
    this.#size = 0;
  }
}
