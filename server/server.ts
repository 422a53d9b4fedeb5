import { pino } from "pino";
import { systemClock } from "../sdk/time/clock.js";
import { noMonitor } from "./context.js";
import type { Server, ServerOptions } from "./options.js";
import { createServices } from "./services.js";
import { openStorage } from "./storage/open.js";
import { Gate } from "./transport/gate.js";
import { type Port, serveGrpc } from "./transport/grpc.js";
import { storeRoutes } from "./transport/routes.js";

/** Starts a server. It installs no signal handler. A cause that the operator can mend rejects with a `StartError`. */
export async function startServer(options: ServerOptions = {}): Promise<Server> {
  const { host = "127.0.0.1", port = 7575, logger = pino({ enabled: false }) } = options;
  const storage = await openStorage(options);
  const services = createServices({ storage, clock: systemClock, logger, monitor: noMonitor });
  const gate = new Gate();
  const ports: Port[] = [];
  let closing: Promise<void> | undefined;

  async function close(): Promise<void> {
    await gate.close();
    await services.close();
    await Promise.all(ports.map((open) => open.close()));
    await storage.close();
  }

  try {
    const grpc = await serveGrpc({ host, port, routes: storeRoutes(services), gate, logger });
    ports.push(grpc);
    return { address: grpc.address, httpUrl: "", close: () => (closing ??= close()) };
  } catch (error) {
    await close();
    throw error;
  }
}
