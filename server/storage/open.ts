import { systemClock } from "../../sdk/time/clock.js";
import type { ServerOptions } from "../options.js";
import { createMemoryStorage } from "./memory/index.js";
import type { Storage } from "./storage.js";

/** Opens the storage that the options ask for. Closing it also stops an embedded Postgres. */
export async function openStorage(options: ServerOptions): Promise<Storage> {
  const { memory, databaseUrl, schema = "factline", dataDir = ".factline", logger } = options;
  if (memory) return createMemoryStorage(systemClock);
  const { openPostgresStorage } = await import("./postgres/index.js");
  if (databaseUrl) return openPostgresStorage(databaseUrl, schema);

  const { startEmbeddedPostgres } = await import("./postgres/embedded/index.js");
  const embedded = await startEmbeddedPostgres(dataDir, logger);
  try {
    const storage = await openPostgresStorage(embedded.url, schema);
    return { ...storage, close: () => storage.close().finally(embedded.stop) };
  } catch (error) {
    await embedded.stop();
    throw error;
  }
}
