import type { IncomingHttpHeaders, OutgoingHttpHeaders, ServerHttp2Stream } from "node:http2";
import type { DescMethod } from "@bufbuild/protobuf";
import { Code } from "@connectrpc/connect";
import type { FactlineError } from "../../sdk/errors/factline-error.js";
import { invalidField } from "../../sdk/errors/fields.js";
import { systemClock } from "../../sdk/time/clock.js";
import { encodeFrame } from "../../sdk/wire/frames.js";
import { type HeaderOf, headerOf } from "../access/browser-guard.js";
import { BodyReader } from "./body-reader.js";
import type { OpenCall } from "./gate.js";
import { inflateRequest, LONGEST_BINARY, readRequest } from "./read-request.js";
import type { Request, Response } from "./route.js";
import type { Link } from "./serve-call.js";
import { statusTrailers, trailersOf } from "./status.js";

/** Every header costs the client time on every call, so these are the least that gRPC allows. */
const HEAD = { ":status": 200, "content-type": "application/grpc+proto" };
const HEAD_OPTIONS = { waitForTrailers: true, sendDate: false };

/** The units of `grpc-timeout`, in milliseconds. */
const UNITS: Record<string, number> = { H: 3.6e6, M: 6e4, S: 1e3, m: 1, u: 1e-3, n: 1e-6 };

/** Ends a call that has sent nothing yet. */
export function replyStatus(stream: ServerHttp2Stream, trailers: OutgoingHttpHeaders): void {
  stream.respond({ ...HEAD, ...trailers }, { endStream: true });
}

/** A call on the gRPC port. */
export class GrpcLink implements Link {
  onLeave: (() => void) | undefined;
  readonly header: HeaderOf;
  readonly #method: DescMethod;
  readonly #stream: ServerHttp2Stream;
  readonly #body: BodyReader;
  #refusal: FactlineError | undefined;
  #cancelDeadline: (() => void) | undefined;
  #finished = false;

  constructor(method: DescMethod, stream: ServerHttp2Stream, headers: IncomingHttpHeaders) {
    this.#method = method;
    this.#stream = stream;
    const header = headerOf(headers);
    // The host matters only for a browser, and a browser names an origin with every POST.
    this.header = (name) => (name === "host" && headers.origin === undefined ? undefined : header(name));
    this.#body = new BodyReader(stream, LONGEST_BINARY);
    stream.on("close", () => {
      this.#cancelDeadline?.();
      this.#body.discard();
      this.onLeave?.();
    });
    if (headers["grpc-timeout"] !== undefined) this.#limitTime(headers["grpc-timeout"].toString());
  }

  async receive(call: OpenCall): Promise<Request | undefined> {
    if (this.#refusal) throw this.#refusal;
    const frame = await this.#body.frame(call);
    if (!frame) return undefined;
    const bytes = frame.compressed ? await inflateRequest(frame.bytes, LONGEST_BINARY) : frame.bytes;
    call.hold(bytes.length);
    return readRequest(this.#method.input, bytes);
  }

  send(response: Response, flushed: () => void): void {
    const stream = this.#stream;
    if (this.#isOver()) return;
    const frame = encodeFrame(this.#method.output, response);
    if (!stream.headersSent) stream.respond(HEAD, HEAD_OPTIONS);
    stream.write(frame, flushed);
  }

  finish(error?: FactlineError): void {
    this.#end(trailersOf(error));
  }

  #isOver(): boolean {
    return this.#finished || this.#stream.closed || this.#stream.destroyed;
  }

  #end(trailers: OutgoingHttpHeaders): void {
    const stream = this.#stream;
    if (this.#isOver()) return;
    this.#finished = true;
    this.#cancelDeadline?.();
    this.#body.discard();
    if (stream.headersSent) stream.once("wantTrailers", () => stream.sendTrailers(trailers)).end();
    else replyStatus(stream, trailers);
  }

  #limitTime(timeout: string): void {
    const [, count, unit = ""] = /^(\d{1,8})([HMSmun])$/.exec(timeout) ?? [];
    if (count === undefined) this.#refusal = invalidField("grpc-timeout", "must be up to 8 digits and a unit");
    else {
      this.#cancelDeadline = systemClock.after(Number(count) * (UNITS[unit] as number), () => {
        this.#end(statusTrailers(Code.DeadlineExceeded, "The call's deadline has passed."));
        this.onLeave?.();
      });
    }
  }
}
