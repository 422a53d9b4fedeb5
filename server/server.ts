import { pino } from "pino";
import { FactlineError } from "../sdk/errors/factline-error.js";
import { systemClock } from "../sdk/time/clock.js";
import { Access } from "./access/access.js";
import { serveConsole } from "./console/index.js";
import type { Context } from "./context.js";
import { withDeadline } from "./monitoring/deadline.js";
import { Metrics, type Readings } from "./monitoring/metrics.js";
import { Readiness } from "./monitoring/readiness.js";
import { subscriptionReader } from "./monitoring/subscription-readings.js";
import type { Server, ServerOptions } from "./options.js";
import { createServices } from "./services.js";
import { StartError } from "./start-error.js";
import { openStorage } from "./storage/open.js";
import { adminRoutes } from "./transport/admin-routes.js";
import { Gate } from "./transport/gate.js";
import { serveGrpc } from "./transport/grpc.js";
import { healthRoutes } from "./transport/health-routes.js";
import { serveHttp } from "./transport/http/index.js";
import { probePages } from "./transport/http/probes.js";
import type { Port } from "./transport/port.js";
import { reflectionRoutes } from "./transport/reflection-routes.js";
import { storeRoutes } from "./transport/routes.js";
import { checkTls } from "./transport/tls.js";

/** How long a stop waits for open calls, and then for checkpoints, in milliseconds. */
const STOP = { calls: 4000, services: 2000 };

/** Starts a server. It installs no signal handler. A cause that the operator can mend rejects with a `StartError`. */
export async function startServer(options: ServerOptions = {}): Promise<Server> {
  const { host = "127.0.0.1", port = 7575, httpPort = 7576, tls, logger = pino({ enabled: false }) } = options;
  checkOptions(options);
  const storage = await openStorage(options);
  const metrics = new Metrics();
  const context: Context = { storage, clock: systemClock, logger, monitor: metrics };
  const services = createServices(context);
  const access = new Access(context, { ...options, host });
  const gate = new Gate(access, options);
  const readiness = new Readiness(context);
  const readSubscriptions = subscriptionReader(context, services.subscriptions);
  const ports: Port[] = [];
  let closing: Promise<void> | undefined;

  async function waitFor(what: keyof typeof STOP, work: Promise<void>): Promise<void> {
    const late = await withDeadline(systemClock, STOP[what], work, true);
    if (late) logger.warn(`stopping without waiting longer for ${what}`);
  }

  async function close(): Promise<void> {
    readiness.stop();
    try {
      await waitFor("calls", gate.close());
      await waitFor("services", services.close());
    } finally {
      access.close();
      await Promise.all(ports.map((open) => open.close()));
      await storage.close();
    }
  }

  async function read(): Promise<Readings> {
    const databaseUp = await readiness.check();
    const subscriptions = databaseUp ? await readSubscriptions() : [];
    return { databaseUp, subscriptions, openCalls: gate.openCalls, requestBytes: gate.requestBytes };
  }

  try {
    await access.load();
    const own = [...storeRoutes(services), ...adminRoutes(storage, access.tokens)];
    const described = [...own, ...healthRoutes(own, readiness, systemClock)];
    const routes = [...described, ...reflectionRoutes(described)];
    const shared = { host, tls, routes, gate, logger, onFailure: (reason: string) => metrics.failed(reason) };
    const grpc = await serveGrpc({ ...shared, port });
    ports.push(grpc);
    const pages = [probePages({ access, readiness, metrics, read }), serveConsole];
    const http = await serveHttp({ ...shared, port: httpPort }, pages);
    ports.push(http);
    // Last of all: a start that failed after this would leave a token whose secret nobody has seen.
    const createdToken = await access.createFirstToken();
    const httpUrl = `${tls ? "https" : "http"}://${http.address}`;
    return { address: grpc.address, httpUrl, createdToken, close: () => (closing ??= close()) };
  } catch (error) {
    await close();
    throw error instanceof FactlineError ? new StartError(error.message) : error;
  }
}

function checkOptions({ token, tls, maxCalls, maxRequestBytes }: ServerOptions): void {
  if (token && !/^[!-~]+$/.test(token)) throw new StartError("The token must be printable ASCII, with no spaces.");
  for (const [name, value] of Object.entries({ maxCalls, maxRequestBytes })) {
    if (value !== undefined && !(value >= 1)) throw new StartError(`${name} must be a number from 1.`);
  }
  if (tls) checkTls(tls);
}
