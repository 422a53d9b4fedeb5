import { request as http1Request } from "node:http";
import { connect } from "node:http2";
import { onTestFinished } from "vitest";
import { frame, pathOf } from "../../operations/callers.js";

/** A call with no answer by then has hung. */
const DEADLINE = 60_000;
/** How long a call that may rightly stay open is given to fail. */
const LINGER = 60;

/** These wait for as long as their caller asks, so silence is no hang. */
const WAITS = new Set(["AwaitSubscriptions"]);
/** These never end by themselves. */
const ENDLESS = new Set(["Watch"]);

/** The protocols of both ports, spoken byte by byte so that anything at all can be sent. */
export const WAYS = [
  { name: "gRPC", port: "grpc", http2: true, type: "application/grpc" },
  { name: "gRPC-Web", port: "http", http2: false, type: "application/grpc-web+proto" },
  { name: "Connect", port: "http", http2: true, type: "application/connect+proto", unary: "application/proto" },
  { name: "JSON", port: "http", http2: false, type: "application/connect+json", unary: "application/json", json: true },
];

export const originOf = (rig, way) => (way.port === "grpc" ? `http://${rig.address}` : rig.httpUrl);

/**
 * Gives `send(way, method, messages, headers)`, which resolves to "OK", to the refusal's reason, or to a description
 * of whatever else happened. `spoil` may change the bytes once they are framed.
 */
export function rawClient(rig) {
  const sessions = new Map();
  onTestFinished(() => {
    for (const session of sessions.values()) session.destroy();
  });

  function open(way, path, headers, seen, onBody) {
    const origin = originOf(rig, way);
    if (!way.http2) {
      // A connection for each call, since a kept one may be closing. Without keep-alive a refusal would cut the upload.
      const options = { method: "POST", headers: { ...headers, connection: "keep-alive" }, agent: false };
      return http1Request(origin + path, options, (response) => {
        Object.assign(seen, response.headers, { ":status": response.statusCode });
        onBody(response);
      });
    }
    if (sessions.get(origin)?.destroyed !== false) {
      const session = connect(origin, { maxSessionMemory: 1024 }).on("error", () => {});
      sessions.set(origin, session);
    }
    const stream = sessions.get(origin).request({ ":method": "POST", ":path": path, ...headers });
    for (const part of ["response", "trailers"]) stream.on(part, (more) => Object.assign(seen, more));
    onBody(stream);
    return stream;
  }

  return (way, method, messages, headers, spoil = (bytes) => bytes) =>
    new Promise<string>((resolve) => {
      const bare = method.methodKind === "unary" && way.unary;
      const [first, ...rest] = messages.map((message) => spoil(bare ? message : frame(message)));
      const seen = {};
      const chunks = [];
      const timers = [setTimeout(() => settle("a hang"), DEADLINE)];
      const linger = (then) => timers.push(setTimeout(then, LINGER));
      const settle = (outcome) => {
        for (const timer of timers) clearTimeout(timer);
        call.destroy();
        resolve(outcome);
      };
      const call = open(way, pathOf(method), { ...headers, "content-type": bare || way.type }, seen, (body) => {
        body.on("error", (error) => settle(`a broken reply (${error.code})`));
        body.on("end", () => settle(outcomeOf(way, bare, seen, Buffer.concat(chunks))));
        body.on("data", (chunk) => {
          if (chunks.push(chunk) === 1 && ENDLESS.has(method.name)) linger(() => settle("OK"));
        });
      });
      call.on("error", (error) => settle(`a broken call (${error.code})`));
      if (WAITS.has(method.name)) linger(() => settle("OK"));
      if (rest.length === 0) return void call.end(first);
      // The later messages should find the first one acted on: an ack means most once there are deliveries.
      call.write(first);
      linger(() => call.end(Buffer.concat(rest)));
    });
}

function outcomeOf(way, bare, seen, body) {
  let last = Buffer.alloc(0);
  for (let at = 0; !bare && at + 5 <= body.length; at += 5 + last.length) {
    last = body.subarray(at + 5, at + 5 + body.readUInt32BE(at + 1));
    if (body[at] !== 0) continue;
    if (!way.json && last.length > 4 * 1024 * 1024) return `a reply of ${last.length} bytes`;
    // A pipeline reports failures inside its messages.
    if (last.includes("The server failed unexpectedly")) return "INTERNAL";
  }
  const text = last.toString();
  const reason = seen["factline-reason"] ?? /factline-reason(?:: |":\[")(\w+)/.exec(text)?.[1];
  if (reason) return reason;
  const ok = bare ? seen[":status"] === 200 : seen["grpc-status"] === "0" || /^(grpc-status: 0\r\n|\{\})$/.test(text);
  return ok ? "OK" : `no reason: ${JSON.stringify(seen)} ${body.subarray(0, 200)}`;
}

/** Success, and the refusals that a request itself can earn. */
export const isFair = (outcome) =>
  /^(OK|INVALID_FIELD|LIMIT_EXCEEDED|WRONG_EXPECTED_VERSION|CONDITION_FAILED|STREAM_DELETED|DUPLICATE_EVENT_ID|SUBSCRIPTION_MISMATCH|SCHEDULE_EXISTS|NAMESPACE_NOT_EMPTY|[A-Z]+_NOT_FOUND)$/.test(
    outcome,
  );
