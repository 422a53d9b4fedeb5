import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";

/** Over HTTP/2 these are Node's compatibility objects, which have the same headers, streams and `writeHead`. */
export type HttpRequest = IncomingMessage;
export type HttpResponse = ServerResponse;

/** No reply of the API may be cached, or taken by a browser for anything but what it says it is. */
export function writeHead(response: HttpResponse, status: number, type: string, more: OutgoingHttpHeaders = {}): void {
  response.writeHead(status, {
    "content-type": type,
    "cache-control": "no-store",
    "x-content-type-options": "nosniff",
    ...(status === 401 && { "www-authenticate": "Bearer" }),
    ...more,
  });
}

export function replyText(response: HttpResponse, status: number, text: string, more?: OutgoingHttpHeaders): void {
  writeHead(response, status, "text/plain; charset=utf-8", more);
  response.end(`${text}\n`);
}
