import type { Logger } from "pino";
import type { Channel, Exchange } from "../../sdk/client/channel.js";
import { onAbort } from "../../sdk/flow/abort.js";
import { Mailbox } from "../../sdk/flow/mailbox.js";
import { decode, encode } from "../../sdk/wire/codec.js";
import { NAMESPACE_HEADER } from "../../sdk/wire/error-detail.js";
import { clientLeft, type Gate } from "./gate.js";
import { toPublicError } from "./public-error.js";
import { readRequest } from "./read-request.js";
import { type Request, type Route, runRoute } from "./route.js";

/** Joins a client to routes with no socket between them. Messages are still encoded, so the two share no object. */
export function inProcessChannel(routes: readonly Route[], gate: Gate, logger: Logger): Channel {
  return {
    async start(method, namespace) {
      const route = routes.find((candidate) => candidate.method === method);
      if (!route) throw new Error(`${method.name} is not served in process.`);
      const call = await gate.open(route, (name) => (name === NAMESPACE_HEADER ? namespace : undefined));
      const requests = new Mailbox<Uint8Array>();
      onAbort(call.signal, () => requests.close(call.signal.reason));

      async function* incoming(): AsyncGenerator<Request> {
        for await (const bytes of requests) yield readRequest(method.input, bytes);
      }
      async function* responses(): AsyncGenerator<Request> {
        try {
          for await (const response of runRoute(route as Route, incoming(), call)) {
            yield decode(method.output, encode(method.output, response as never));
          }
        } catch (error) {
          throw toPublicError(error, logger);
        } finally {
          call.end();
        }
      }
      const pending = responses();
      return {
        responses: pending,
        send: (request) => requests.put(encode(method.input, request)),
        end: () => requests.close(),
        cancel() {
          call.abort(clientLeft);
          // Nobody may be reading any more, and the handler must still clean up.
          void pending.return(undefined).finally(() => call.end());
        },
        avoidServer() {},
      } as Exchange<typeof method.input, typeof method.output>;
    },
    close() {},
  };
}
