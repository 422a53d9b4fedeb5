import type { HttpRequest, HttpResponse } from "../transport/http/messages.js";

/** Answers a GET or HEAD request for one of the console's files. Resolves to false when the path is not one. */
export async function serveConsole(_request: HttpRequest, _response: HttpResponse): Promise<boolean> {
  return false;
}
