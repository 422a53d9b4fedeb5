import type { Port, PortOptions } from "../port.js";
import { toPublicError } from "../public-error.js";
import { pathOf, serveCall } from "../serve-call.js";
import { HttpLink } from "./link.js";
import { listenHttp } from "./listener.js";
import { type HttpRequest, type HttpResponse, replyText } from "./messages.js";
import { CONTENT_TYPES, protocolFor, replyError } from "./protocols.js";

/** Answers a GET or HEAD request, or resolves to false when the path is not one of its own. */
export type Pages = (request: HttpRequest, response: HttpResponse) => Promise<boolean>;

/** Serves the routes as Connect and gRPC-Web, and beside them `pages`. No other origin is granted access. */
export function serveHttp(options: PortOptions, pages: readonly Pages[]): Promise<Port> {
  const routes = new Map(options.routes.map((route) => [pathOf(route), route]));

  async function answer(request: HttpRequest, response: HttpResponse): Promise<void> {
    const route = routes.get(request.url?.split("?")[0] ?? "");
    if (route) {
      if (request.method !== "POST") return replyText(response, 405, "Call an RPC with POST.", { allow: "POST" });
      const protocol = protocolFor(request.headers["content-type"] ?? "", route.method);
      if (protocol) return serveCall(route, new HttpLink(route.method, protocol, request, response), options);
      const advice = "Set content-type to application/json, or to a type of Connect or gRPC-Web that suits this RPC.";
      return replyText(response, 415, advice, { "accept-post": CONTENT_TYPES });
    }
    if (request.method === "GET" || request.method === "HEAD") {
      for (const serve of pages) if (await serve(request, response)) return;
    }
    replyText(response, 404, "There is nothing here. An RPC's path looks like /factline.v1.EventService/Append.");
  }

  return listenHttp(options, (request, response) => {
    answer(request, response).catch((thrown) => {
      const error = toPublicError(thrown, options.logger);
      if (response.headersSent) response.destroy();
      else replyError(response, error);
    });
  });
}
