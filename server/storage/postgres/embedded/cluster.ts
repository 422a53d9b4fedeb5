import { lchown, mkdtemp, open, readdir, readFile, rename, rm, stat } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { StartError } from "../../../start-error.js";
import { type Program, type Runner, startProgram } from "./program.js";
import { NOBODY } from "./runner.js";

export type Settings = Record<string, string | number>;

/** How long a start waits for the children of a killed Postgres to leave. */
const ORPHANS_TIMEOUT = 30_000;

/** Makes a cluster in `folder`, which must not exist. The folder appears only once it is whole and on disk. */
export async function createCluster(runner: Runner, folder: string, args: readonly string[]): Promise<void> {
  const [parent, prefix] = [dirname(folder), `${basename(folder)}.unfinished-`];
  for (const name of await readdir(parent)) {
    if (name.startsWith(prefix)) await rm(join(parent, name), { recursive: true, force: true, maxRetries: 5 });
  }
  const draft = await mkdtemp(join(parent, prefix));
  // initdb wants an account that has a name.
  const creator = { ...runner, account: runner.account && NOBODY };
  await handOver(creator, draft);
  const all = ["--pgdata", runner.ownFolder ?? draft, "--encoding=UTF8", "--locale=C", "--data-checksums", ...args];
  const failure = await startProgram(creator, "initdb", all, { cwd: draft }).ended;
  if (failure) throw new StartError(`Cannot create a database in ${parent} (${failure}).`);
  await rename(draft, folder);
  const handle = await open(parent);
  await handle.sync().finally(() => handle.close());
}

/** As root, gives the folder to the account that Postgres will run as, which may differ from the last start's. */
export async function handOver({ account }: Runner, folder: string): Promise<void> {
  if (process.getuid?.() !== 0) return;
  const { uid, gid } = account ?? { uid: 0, gid: process.getgid?.() ?? 0 };
  if ((await stat(folder)).uid === uid) return;
  // The folder comes last, so that a change that was interrupted is made again.
  async function give(path: string): Promise<void> {
    for (const entry of await readdir(path, { withFileTypes: true })) {
      await (entry.isDirectory() ? give(join(path, entry.name)) : lchown(join(path, entry.name), uid, gid));
    }
    await lchown(path, uid, gid);
  }
  await give(folder);
}

/** What the Postgres that last ran in the folder says of itself. */
export async function readPidFile(folder: string): Promise<{ pid: number; ready: boolean }> {
  const lines = (await readFile(join(folder, "postmaster.pid"), "utf8").catch(() => "")).split("\n");
  return { pid: Number(lines[0]), ready: /^(ready|standby)/.test(lines[7] ?? "") };
}

export interface StartOptions {
  settings: Settings;
  onLine?(line: string): void;
  /** Aborting it ends a start that is under way. */
  signal?: AbortSignal;
}

/**
 * Starts Postgres on a folder that no other postmaster serves, and resolves once it accepts connections. Recovery
 * takes as long as it takes.
 */
export async function startPostgres(runner: Runner, folder: string, options: StartOptions): Promise<Program> {
  const settings = Object.entries(options.settings).flatMap(([name, value]) => ["-c", `${name}=${value}`]);
  const deadline = Date.now() + ORPHANS_TIMEOUT;
  await handOver(runner, folder);
  while (true) {
    // Postgres would believe these files if a stranger now has the process id in them. It still refuses to start
    // while any process is attached to the folder's shared memory.
    for (const name of await readdir(folder)) {
      if (/^(postmaster\.pid|\.s\.PGSQL\.\d+\.lock)$/.test(name)) await rm(join(folder, name), { force: true });
    }
    const args = ["-D", runner.ownFolder ?? folder, ...settings];
    const postgres = startProgram(runner, "postgres", args, { cwd: folder, onLine: options.onLine });
    const failure = await untilReady(postgres, folder, options.signal);
    if (!failure) return postgres;
    if (!/shared memory block .* still in use/.test(failure) || Date.now() > deadline) {
      throw new StartError(`The Postgres in ${folder} did not start (${failure}).`);
    }
    await sleep(100);
  }
}

async function untilReady(postgres: Program, folder: string, signal?: AbortSignal): Promise<string | undefined> {
  let failure: string | undefined;
  void postgres.ended.then((cause) => {
    failure = cause ?? "it was stopped";
  });
  while (!failure) {
    const { pid, ready } = await readPidFile(folder);
    if (ready && pid === postgres.pid) return undefined;
    if (signal?.aborted) postgres.signal("SIGINT");
    await sleep(15);
  }
  return failure;
}
