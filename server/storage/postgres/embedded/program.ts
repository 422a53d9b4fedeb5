import { spawn } from "node:child_process";
import { join } from "node:path";
import { createInterface } from "node:readline";
import type { Readable } from "node:stream";

export interface Account {
  uid: number;
  gid: number;
}

/** A way to run Postgres's programs that they accept. */
export interface Runner {
  /** The folder of the programs. */
  bin: string;
  /** A command that the program is passed to. */
  prefix: readonly string[];
  /** Whom to run as. Default: this process's user. */
  account?: Account;
  /** What to call the folder that a program starts in. Default: its path. */
  ownFolder?: string;
}

export interface Program {
  pid: number | undefined;
  /** Resolves to nothing after a clean exit, and otherwise to the cause. */
  ended: Promise<string | undefined>;
  signal(name: NodeJS.Signals): void;
}

export interface ProgramOptions {
  cwd: string;
  /** Gets each line of standard error. */
  onLine?(line: string): void;
}

/**
 * Leaves a watcher behind and becomes the program. Descriptor 3 closes when this process ends, however it ends, and
 * the watcher then interrupts its process group. It ignores TERM since Postgres takes a killed child for a crash.
 */
const WATCHED = `(trap '' TERM; read -r _ <&3; kill -INT 0) >/dev/null 2>&1 & exec "$@" 3<&-`;

/** How long the last words of a program are waited for. Its children may keep the pipe open. */
const LAST_WORDS = 200;

/** Starts a program that does not outlive this process, and that a Ctrl-C meant for this process does not reach. */
export function startProgram(runner: Runner, name: string, args: readonly string[], options: ProgramOptions): Program {
  const child = spawn("/bin/sh", ["-c", WATCHED, "sh", ...runner.prefix, join(runner.bin, name), ...args], {
    ...runner.account,
    cwd: options.cwd,
    // PGDATA, PGPORT, the locale and the like must not steer it.
    env: { PATH: process.env.PATH, LC_ALL: "C", TZ: "UTC" },
    detached: true,
    stdio: ["ignore", "ignore", "pipe", "pipe"],
  });
  let complaint: string | undefined;
  const lines = createInterface({ input: child.stderr as Readable }).on("line", (line) => {
    complaint = /(?:FATAL|PANIC|error|^sh: \d+):\s+(.*)/.exec(line)?.[1] ?? complaint ?? line;
    options.onLine?.(line);
  });
  const silent = new Promise((resolve) => lines.once("close", resolve));
  const ended = new Promise<string | undefined>((resolve) => {
    child.once("error", (error) => resolve(error.message));
    child.once("exit", (code, signal) => {
      child.stdio[3]?.destroy();
      const finish = (): void => {
        clearTimeout(timer);
        child.stderr?.destroy();
        resolve(code === 0 ? undefined : signal ? `it got ${signal}` : complaint || `it exited with ${code}`);
      };
      const timer = setTimeout(finish, LAST_WORDS);
      void silent.then(finish);
    });
  });
  return { pid: child.pid, ended, signal: (signal) => void child.kill(signal) };
}
