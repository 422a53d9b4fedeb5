import { UNUSUAL } from "./writer.js";

const utf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
const LONGEST_REUSED = 128;

/** Reads protobuf's primitives from one message. */
export class Reader {
  position = 0;
  readonly #bytes: Buffer;
  readonly #memory: ArrayBufferLike;
  readonly #offset: number;

  constructor(bytes: Uint8Array) {
    this.#memory = bytes.buffer;
    this.#offset = bytes.byteOffset;
    this.#bytes = Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  /** One of up to seven bytes, which is always a safe integer. */
  varint(): number {
    const first = this.#bytes[this.position++] as number;
    if (first < 0x80) return first;
    let value = first & 0x7f;
    for (let scale = 128; scale < 2 ** 49; scale *= 128) {
      const byte = this.#bytes[this.position++] as number;
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) return value;
    }
    throw UNUSUAL;
  }

  int(most: number): number {
    const value = this.varint();
    if (value > most) throw UNUSUAL;
    return value;
  }

  /** Reads a length, and gives where the thing that it measures ends. */
  end(): number {
    const end = this.varint() + this.position;
    if (end > this.#bytes.length) throw UNUSUAL;
    return end;
  }

  /** A view, not a copy. */
  bytes(): Uint8Array {
    const end = this.end();
    const view = new Uint8Array(this.#memory, this.#offset + this.position, end - this.position);
    this.position = end;
    return view;
  }

  /** Gives `previous` itself if the text is the same. Types and stream names repeat, and making a string is costly. */
  string(previous: string): string {
    const end = this.end();
    const start = this.position;
    const bytes = this.#bytes;
    this.position = end;
    if (end - start === previous.length) {
      // From the back, where ids and names differ.
      let index = end - 1;
      while (index >= start && (bytes[index] as number) < 0x80 && bytes[index] === previous.charCodeAt(index - start))
        index--;
      if (index < start) return previous;
    }
    let bits = end - start > LONGEST_REUSED ? 0x80 : 0;
    for (let index = start; index < end && bits < 0x80; index++) bits |= bytes[index] as number;
    return bits < 0x80 ? bytes.toString("latin1", start, end) : utf8.decode(bytes.subarray(start, end));
  }

  /** Passes over a field that a later release has added. */
  skip(tag: number): void {
    if (tag < 8 || tag > 0x7fffffff) throw UNUSUAL;
    if ((tag & 7) === 0) this.varint();
    else if ((tag & 7) === 2) this.position = this.end();
    else throw UNUSUAL;
  }

  /** Adds one entry of a `map<string, string>`. */
  entry(map: Record<string, string>): void {
    const end = this.end();
    if (this.varint() !== 0x0a) throw UNUSUAL;
    const key = this.string("");
    if (this.varint() !== 0x12 || key === "__proto__") throw UNUSUAL;
    map[key] = this.string("");
    if (this.position !== end) throw UNUSUAL;
  }
}
