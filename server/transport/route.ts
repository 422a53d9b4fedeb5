import type { DescMessage, DescMethod, MessageInitShape, MessageShape } from "@bufbuild/protobuf";

/** Each role may do what those before it may. `none` needs no token. */
export type Role = "none" | "read" | "write" | "admin";

/** One RPC in progress, on whichever port. */
export interface Call {
  readonly namespace: string;
  /** Aborts when the client leaves or the server stops. Its reason is the `FactlineError` to end the call with. */
  readonly signal: AbortSignal;
  /** Throws `NOT_ALLOWED` unless the caller has the role. The route's own role is checked before its handler runs. */
  require(role: Role): void;
}

type Method<Kind, I extends DescMessage, O extends DescMessage> = DescMethod & {
  methodKind: Kind;
  input: I;
  output: O;
};

type Unary<I, O> = (request: I, call: Call) => Promise<O>;
type Outgoing<I, O> = (request: I, call: Call) => AsyncIterable<O>;
/** `requests` ends when the client has sent all, and throws the signal's reason when the call aborts. */
type Incoming<I, O> = (requests: AsyncIterable<I>, call: Call) => Promise<O>;
type Duplex<I, O> = (requests: AsyncIterable<I>, call: Call) => AsyncIterable<O>;

export type Request = MessageShape<DescMessage>;
export type Response = MessageInitShape<DescMessage>;

/** A handler, written once for every port. A response is pulled only when the client has room for it. */
export type Route = { method: DescMethod; role: Role } & (
  | { kind: "unary"; handle: Unary<Request, Response> }
  | { kind: "server_streaming"; handle: Outgoing<Request, Response> }
  | { kind: "client_streaming"; handle: Incoming<Request, Response> }
  | { kind: "bidi_streaming"; handle: Duplex<Request, Response> }
);

interface Handlers<I, O> {
  unary: Unary<I, O>;
  server_streaming: Outgoing<I, O>;
  client_streaming: Incoming<I, O>;
  bidi_streaming: Duplex<I, O>;
}

export function route<Kind extends DescMethod["methodKind"], I extends DescMessage, O extends DescMessage>(
  method: Method<Kind, I, O>,
  role: Role,
  handle: Handlers<MessageShape<I>, MessageInitShape<O>>[Kind],
): Route {
  return { method, role, kind: method.methodKind, handle } as unknown as Route;
}

/** Runs a route of any kind as if it streamed both ways. */
export async function* runRoute(route: Route, requests: AsyncIterable<Request>, call: Call): AsyncGenerator<Response> {
  if (route.kind === "bidi_streaming") return yield* route.handle(requests, call);
  if (route.kind === "client_streaming") return yield await route.handle(requests, call);
  for await (const request of requests) {
    if (route.kind === "unary") return yield await route.handle(request, call);
    for await (const response of route.handle(request, call)) {
      yield response;
      call.signal.throwIfAborted();
    }
    return;
  }
}
