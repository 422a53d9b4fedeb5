import { systemClock } from "../../sdk/time/clock.js";
import type { ServerOptions } from "../options.js";
import { StartError } from "../start-error.js";
import { createMemoryStorage } from "./memory/index.js";
import type { Storage } from "./storage.js";

/** Opens the storage that the options ask for. Closing it also stops an embedded Postgres. */
export async function openStorage({ memory, databaseUrl, schema = "factline" }: ServerOptions): Promise<Storage> {
  if (memory) return createMemoryStorage(systemClock);
  const { openPostgresStorage } = await import("./postgres/index.js");
  if (!databaseUrl) throw new StartError("Give a database URL.");
  return openPostgresStorage(databaseUrl, schema);
}
