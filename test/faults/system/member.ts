import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { appendFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

const PATIENCE = 60_000;
const running = new Set<ChildProcess>();
process.on("exit", () => {
  for (const child of running) child.kill("SIGKILL");
});

/** A server or an app: a Node process that faults end and start again. Any other end is recorded as trouble. */
export class Member {
  /** Its name and which of its lives this is. */
  who = "";
  #lives = 0;
  #child: ChildProcess | undefined;
  #ended: Promise<unknown> = Promise.resolve();
  #output = "";
  #serving = false;
  #closed = false;

  constructor(
    readonly name: string,
    readonly options: { folder: string; args(who: string): string[]; ready: RegExp; trouble(text: string): void },
  ) {}

  /** Gives the match of `ready`. A start fails while Postgres is away, and is repeated as a supervisor would. */
  async start() {
    for (const deadline = Date.now() + PATIENCE; Date.now() < deadline && !this.#closed; await sleep(200)) {
      this.#spawn();
      const match = await this.printed(this.options.ready, deadline);
      this.#serving = Boolean(match);
      if (match) return match;
    }
    throw new Error(`${this.name} did not start: ${this.#output.slice(-500)}`);
  }

  /** Gives `undefined` if the process ends or the deadline passes first. */
  async printed(pattern: RegExp, deadline: number) {
    for (; this.#child && Date.now() < deadline; await sleep(20)) {
      const match = pattern.exec(this.#output);
      if (match) return match;
    }
  }

  tell(line: string) {
    this.#child?.stdin.write(`${line}\n`);
  }

  async freeze(duration: number) {
    this.#child?.kill("SIGSTOP");
    await sleep(duration);
    this.#child?.kill("SIGCONT");
  }

  async stop(signal: "SIGKILL" | "SIGTERM") {
    const child = this.#child;
    this.#serving = false;
    child?.kill(signal);
    const hung = setTimeout(() => child?.kill("SIGKILL"), PATIENCE);
    await this.#ended;
    clearTimeout(hung);
    if (child && signal === "SIGTERM" && child.exitCode !== 0) {
      this.options.trouble(`${this.who} did not stop cleanly (${child.exitCode ?? child.signalCode})`);
    }
  }

  close() {
    this.#closed = true;
    return this.stop("SIGKILL");
  }

  #spawn() {
    const { folder, args, trouble } = this.options;
    const who = `${this.name}.${++this.#lives}`;
    // No variable of the caller's may steer the product.
    const child = spawn(process.execPath, args(who), { env: { PATH: process.env.PATH } });
    const log = (text) => appendFileSync(join(folder, `${who}.log`), text);
    this.who = who;
    this.#child = child;
    this.#output = "";
    running.add(child);
    child.stdin.on("error", () => {});
    child.stderr.on("data", log);
    child.stdout.on("data", log).on("data", (text) => {
      this.#output = this.#output.slice(-100_000) + text;
    });
    this.#ended = once(child, "close").then(([code, signal]) => {
      running.delete(child);
      this.#child = undefined;
      if (this.#serving) trouble(`${who} ended by itself (${code ?? signal})`);
    });
  }
}
