import { pino } from "pino";
import type { Channel } from "../sdk/client/channel.js";
import type { Clock } from "../sdk/time/clock.js";
import { noMonitor } from "./context.js";
import { createServices } from "./services.js";
import { createMemoryStorage } from "./storage/memory/index.js";
import { Gate } from "./transport/gate.js";
import { inProcessChannel } from "./transport/in-process.js";
import { storeRoutes } from "./transport/routes.js";

/** A whole server in memory, with no socket, that knows no other time than `clock`'s. */
export function startInProcess(clock: Clock): { channel: Channel; close(): Promise<void> } {
  const logger = pino({ enabled: false });
  const services = createServices({ storage: createMemoryStorage(clock), clock, logger, monitor: noMonitor });
  const gate = new Gate();
  return {
    channel: inProcessChannel(storeRoutes(services), gate, logger),
    async close(): Promise<void> {
      await gate.close();
      await services.close();
    },
  };
}
