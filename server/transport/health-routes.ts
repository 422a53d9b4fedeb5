import { FactlineError } from "../../sdk/errors/factline-error.js";
import { Health, HealthCheckResponse_ServingStatus as Status } from "../../sdk/gen/grpc/health/v1/health_pb.js";
import { type Clock, sleep } from "../../sdk/time/clock.js";
import type { Readiness } from "../monitoring/readiness.js";
import { type Route, route } from "./route.js";

const WATCH_INTERVAL = 1000;

/** gRPC's standard health service. The empty name and each service of `served` follow the database. */
export function healthRoutes(served: readonly Route[], readiness: Readiness, clock: Clock): Route[] {
  const known = new Set(["", ...served.map(({ method }) => method.parent.typeName)]);
  async function statusOf(service: string): Promise<Status> {
    if (!known.has(service)) return Status.SERVICE_UNKNOWN;
    return (await readiness.check()) ? Status.SERVING : Status.NOT_SERVING;
  }
  return [
    route(Health.method.check, "none", async ({ service }) => {
      if (known.has(service)) return { status: await statusOf(service) };
      throw new FactlineError("SERVICE_NOT_FOUND", "There is no such service. An empty name asks about the server.");
    }),

    route(Health.method.watch, "none", async function* ({ service }, { signal }) {
      let last: Status | undefined;
      do {
        const status = await statusOf(service);
        if (status !== last) yield { status };
        last = status;
        await sleep(clock, WATCH_INTERVAL, signal);
      } while (!signal.aborted);
      if (last === Status.SERVING) yield { status: Status.NOT_SERVING };
      throw signal.reason;
    }),
  ];
}
