import { existsSync } from "node:fs";
import { chmod, mkdir, readFile, stat } from "node:fs/promises";
import { join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { StartError } from "../../../start-error.js";
import { type Binaries, findBinaries } from "./binaries.js";
import { createCluster, readPidFile, type Settings, startPostgres } from "./cluster.js";
import { lockFolder } from "./folder-lock.js";
import { chooseRunner } from "./runner.js";
import { isListening, socketFolder } from "./sockets.js";
import { supervise } from "./supervisor.js";

export interface EmbeddedPostgres {
  url: string;
  stop(): Promise<void>;
}

/** The cluster's folder inside the data folder. */
const CLUSTER = "postgres";
const PORT = 5432;

/** There is no password because the only way in is a socket inside a folder that only its owner can enter. */
const CLUSTER_ARGS = ["--username=factline", "--auth-local=trust", "--auth-host=reject"];

const SETTINGS: Settings = {
  listen_addresses: "",
  // Relative to the cluster's folder, so that the length of its path does not matter.
  unix_socket_directories: ".",
  unix_socket_permissions: "0700",
  port: PORT,
  fsync: "on",
  synchronous_commit: "on",
  full_page_writes: "on",
  // On macOS a plain fsync leaves the data in the drive's cache.
  ...(process.platform === "darwin" && { wal_sync_method: "fsync_writethrough" }),
  // Errors, their details and their statements may quote users' data.
  log_min_messages: "log",
  log_min_error_statement: "panic",
  log_error_verbosity: "terse",
  log_line_prefix: "",
};

/** How long a Postgres that a killed server left behind gets to shut down. */
const LEFTOVER_TIMEOUT = 60_000;

/** Runs a Postgres on `dataDir`, creating it if need be. Rejects with a `StartError`. */
export async function startEmbeddedPostgres(dataDir: string, logger?: Logger): Promise<EmbeddedPostgres> {
  const folder = resolve(dataDir);
  const cluster = join(folder, CLUSTER);
  const undo: (() => Promise<void>)[] = [];
  async function stop(): Promise<void> {
    for (let step = undo.pop(); step; step = undo.pop()) await step();
  }

  try {
    const binaries = await findBinaries();
    await mkdir(folder, { recursive: true, mode: 0o700 });
    const sockets = await socketFolder(folder);
    undo.push(sockets.remove);
    const unlock = await lockFolder(sockets.path);
    if (!unlock) {
      throw new StartError(`Another Factline server is using ${folder}; stop it, or choose another --data-dir.`);
    }
    undo.push(unlock);

    const { uid, gid } = await stat(folder);
    const runner = await chooseRunner(binaries, { uid, gid });
    if (!existsSync(cluster)) {
      logger?.info({ folder }, "Creating an embedded Postgres");
      await createCluster(runner, cluster, CLUSTER_ARGS);
    }
    await checkVersion(cluster, binaries);
    // A copy or a mounted volume may have opened it to others.
    await chmod(cluster, 0o700);

    const host = join(sockets.path, CLUSTER);
    await stopLeftover(cluster, join(host, `.s.PGSQL.${PORT}`));
    const onLine = (line: string): void =>
      logger?.[line.startsWith("PANIC") ? "error" : "debug"]({ source: "postgres" }, line);
    undo.push(
      await supervise((signal) => startPostgres(runner, cluster, { settings: SETTINGS, onLine, signal }), logger),
    );
    return { url: `postgres://factline@/postgres?host=${host}&port=${PORT}&sslmode=disable`, stop };
  } catch (error) {
    await stop();
    const { syscall, message } = error as NodeJS.ErrnoException;
    if (!syscall) throw error;
    throw new StartError(`Cannot keep data in ${folder} (${message}); mend that, or choose another --data-dir.`);
  }
}

async function checkVersion(cluster: string, binaries: Binaries): Promise<void> {
  const found = (await readFile(join(cluster, "PG_VERSION"), "utf8")).trim();
  const [major] = binaries.version.split(".");
  if (found === major) return;
  throw new StartError(
    `The data in ${cluster} is from Postgres ${found} and this Factline embeds ${major}; ` +
      "export it with the Factline that wrote it, and import it into a new --data-dir.",
  );
}

/** With the folder locked, a Postgres that still listens in it has lost its server, and is usually on its way out. */
async function stopLeftover(cluster: string, socket: string): Promise<void> {
  const { pid } = await readPidFile(cluster);
  if (!(await isListening(socket))) return;
  try {
    if (pid > 1) process.kill(pid, "SIGINT");
  } catch {
    // It has just ended, or it is not ours to stop. The wait tells which.
  }
  const deadline = Date.now() + LEFTOVER_TIMEOUT;
  while (await isListening(socket)) {
    if (Date.now() > deadline) throw new StartError(`A Postgres (process ${pid}) still runs in ${cluster}; stop it.`);
    await sleep(50);
  }
}
