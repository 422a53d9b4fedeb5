import { FactlineError } from "../../../sdk/errors/factline-error.js";
import type { Access } from "../../access/access.js";
import { headerOf } from "../../access/browser-guard.js";
import { reaches } from "../../access/caller.js";
import type { Metrics, Readings } from "../../monitoring/metrics.js";
import type { Readiness } from "../../monitoring/readiness.js";
import type { Pages } from "./index.js";
import { replyText, writeHead } from "./messages.js";

export interface ProbeSources {
  access: Access;
  readiness: Readiness;
  metrics: Metrics;
  read(): Promise<Readings>;
}

/** `/healthz` and `/readyz`, for anyone, and `/metrics`, which names namespaces and so needs a token for all of them. */
export function probePages({ access, readiness, metrics, read }: ProbeSources): Pages {
  return async (request, response) => {
    switch (request.url?.split("?")[0]) {
      case "/healthz":
        replyText(response, 200, "ok");
        return true;
      case "/readyz":
        if (await readiness.check()) replyText(response, 200, "ready");
        else replyText(response, 503, "not ready: the database does not answer, or the server is stopping");
        return true;
      case "/metrics": {
        if (!reaches(await access.identify(headerOf(request.headers)), [])) {
          throw new FactlineError("NOT_ALLOWED", "Metrics cover every namespace. Use a token that may read them all.");
        }
        const text = await metrics.render(await read());
        writeHead(response, 200, metrics.contentType);
        response.end(text);
        return true;
      }
      default:
        return false;
    }
  };
}
