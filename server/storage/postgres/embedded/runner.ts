import { tmpdir } from "node:os";
import { join } from "node:path";
import { StartError } from "../../../start-error.js";
import { type Binaries, copyBinaries } from "./binaries.js";
import { type Account, type Runner, startProgram } from "./program.js";

/** The one unprivileged account that every system has. */
export const NOBODY: Account = process.platform === "darwin" ? { uid: 1, gid: 1 } : { uid: 65534, gid: 65534 };

/** Ids that no account has, so that no other service can open the data as its owner. */
const UNNAMED: Account = { uid: 65533, gid: 65533 };

/** In a user namespace root keeps its files, and Postgres sees an ordinary user. */
const UNSHARE = ["unshare", "--user", `--map-user=${NOBODY.uid}`, `--map-group=${NOBODY.gid}`];

/**
 * The first way that works to run Postgres on a folder of `owner`. Postgres refuses to run as root, containers
 * often forbid user namespaces, and another user may be unable to reach the binaries where they are installed.
 */
export async function chooseRunner(binaries: Binaries, owner: Account): Promise<Runner> {
  const asRoot = process.getuid?.() === 0;
  // This name leads to the folder without passing through its parents, which may be closed to the account.
  const ownFolder = asRoot && process.platform === "linux" ? "/proc/self/cwd" : undefined;
  const account = asRoot ? (owner.uid === 0 ? UNNAMED : owner) : undefined;
  const using = ({ home }: Binaries): Runner => ({ bin: join(home, "bin"), prefix: [], account, ownFolder });

  if (asRoot && owner.uid === 0) {
    const unshared = { ...using(binaries), prefix: UNSHARE, account: undefined };
    if (!(await failureOf(unshared))) return unshared;
  }
  const failure = await failureOf(using(binaries));
  if (!failure) return using(binaries);
  for (const parent of new Set([tmpdir(), "/var/tmp", "/tmp"])) {
    const copy = await copyBinaries(binaries, parent).catch(() => {});
    if (copy && !(await failureOf(using(copy)))) return using(copy);
  }
  const advice = asRoot ? "run as an ordinary user on a system with glibc" : "use a system with glibc";
  throw new StartError(`The embedded Postgres cannot run here (${failure}); ${advice}, or give --database-url.`);
}

async function failureOf(runner: Runner): Promise<string | undefined> {
  try {
    return await startProgram(runner, "initdb", ["--version"], { cwd: "/" }).ended;
  } catch (error) {
    // A change of user that the system forbids fails at once.
    return (error as Error).message;
  }
}
