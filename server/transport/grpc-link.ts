import type { Readable } from "node:stream";
import type { DescMethod } from "@bufbuild/protobuf";
import { type Metadata, type ServerInterceptingCallInterface, status } from "@grpc/grpc-js";
import type { FactlineError } from "../../sdk/errors/factline-error.js";
import { invalidField } from "../../sdk/errors/fields.js";
import { encode } from "../../sdk/wire/codec.js";
import { LIMITS } from "../../sdk/wire/limits.js";
import type { OpenCall } from "./gate.js";
import { inflateRequest, LONGEST_BINARY, readRequest, requestTooLarge } from "./read-request.js";
import type { Request, Response } from "./route.js";
import type { Link } from "./serve-call.js";
import { toStatus } from "./status.js";

type SendStatus = ServerInterceptingCallInterface["sendStatus"];

/** The steps of grpc-js that take bytes to frames, and a frame to its message. They are not in its public types. */
interface Unframing {
  decoder?: { write(data: Buffer): Buffer[] };
  decompressMessage?(frame: Buffer, encoding: string): Buffer;
}

const PREFIX = 5;
const OK = { code: status.OK, details: "OK" };

/** A call on the gRPC port. */
export class GrpcLink implements Link {
  onLeave: (() => void) | undefined;
  readonly #method: DescMethod;
  readonly #call: ServerInterceptingCallInterface;
  readonly #sendStatus: SendStatus;
  #metadata: Metadata | undefined;
  #refusal: FactlineError | undefined;
  #deliver: ((bytes?: Buffer) => void) | undefined;
  /** The call that waits for a message, and how much of that message has come. */
  #receiver: OpenCall | undefined;
  #arrived = 0;
  /** Messages that grpc-js was told to leave compressed. */
  #compressed: WeakSet<Buffer> | undefined;

  constructor(method: DescMethod, call: ServerInterceptingCallInterface) {
    this.#method = method;
    this.#call = call;
    this.#sendStatus = call.sendStatus.bind(call);
    // grpc-js refuses some malformed requests by calling this method itself, past every interceptor, with codes such
    // as INTERNAL and no reason. Standing in for the method is the one way to answer those as the protocol says.
    call.sendStatus = (own) => {
      const refusal = toRefusal(own.code, own.details);
      if (refusal) this.#refuse(refusal);
      else this.#sendStatus(own);
    };
    // Nor does it tell of a message before all of it is in memory, which is too late to bound many large uploads.
    (call as { stream?: Readable }).stream?.on("data", ({ length }: Buffer) => {
      this.#arrived += length;
      try {
        this.#receiver?.hold(this.#arrived);
      } catch (overloaded) {
        this.#refuse(overloaded as FactlineError);
      }
    });
    // And it would inflate any number of small requests at once, all before the gate has counted their bytes.
    (call as Unframing).decompressMessage = (frame, encoding) => {
      const message = frame.subarray(PREFIX);
      if (encoding !== "identity") this.#compressed = (this.#compressed ?? new WeakSet()).add(message);
      return message;
    };
  }

  /** Calls `ready` when the headers are known. */
  start(ready: () => void): void {
    this.#call.start({
      onReceiveMetadata: (metadata) => {
        this.#metadata = metadata;
        ready();
      },
      onReceiveMessage: (bytes: Buffer) => this.#deliver?.(bytes),
      onReceiveHalfClose: () => this.#deliver?.(),
      onCancel: () => this.onLeave?.(),
    });
  }

  readonly header = (name: string): string | undefined => {
    // The host matters only for a browser, and a browser names an origin with every POST.
    if (name === "host") return this.header("origin") === undefined ? undefined : this.#call.getHost();
    return this.#metadata?.get(name)[0]?.toString();
  };

  async receive(call: OpenCall): Promise<Request | undefined> {
    if (this.#refusal) throw this.#refusal;
    const sent = await new Promise<Buffer | undefined>((resolve) => {
      this.#deliver = resolve;
      this.#receiver = call;
      this.#call.startRead();
    });
    this.#receiver = undefined;
    this.#arrived = 0;
    if (sent === undefined) {
      if (this.#refusal) throw this.#refusal;
      return undefined;
    }
    const bytes = this.#compressed?.has(sent) ? await inflateRequest(sent, LONGEST_BINARY) : sent;
    call.hold(bytes.length);
    return readRequest(this.#method.input, bytes);
  }

  send(response: Response, flushed: () => void): void {
    this.#call.sendMessage(encode(this.#method.output, response), flushed);
  }

  finish(error?: FactlineError): void {
    // A client that keeps its side open must not keep half a request in memory, which the gate no longer counts.
    (this.#call as Unframing).decoder = { write: () => [] };
    this.#sendStatus(error ? toStatus(error) : OK);
  }

  #refuse(refusal: FactlineError): void {
    this.#refusal ??= refusal;
    this.#deliver?.();
  }
}

/** Nothing for a status that is not about the request, such as a passed deadline or a broken connection. */
function toRefusal(code: status, details: string): FactlineError | undefined {
  if (code === status.RESOURCE_EXHAUSTED) return requestTooLarge(LIMITS.request);
  if (details.includes("compress"))
    return invalidField("request", "is marked as compressed, but is not gzip or deflate");
  if (details.includes("grpc-timeout")) return invalidField("grpc-timeout", "must be up to 8 digits and a unit");
  return undefined;
}
