import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readdir, rm } from "node:fs/promises";
import { createServer } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { isListening } from "./sockets.js";

const CLAIM = /^lock-[\da-f]{12}$/;

/** Servers that start together see each other's claims and all step back, so each tries a few times. */
const ATTEMPTS = 6;

export type Unlock = () => Promise<void>;

/**
 * Takes the folder for this process, or gives `undefined` when another has it. A claim is a listening socket, so
 * it ends with its process, and it holds between containers that share the folder.
 */
export async function lockFolder(folder: string): Promise<Unlock | undefined> {
  for (let attempt = 1; attempt <= ATTEMPTS; attempt++) {
    const name = `lock-${randomBytes(6).toString("hex")}`;
    const server = createServer((socket) => socket.destroy()).unref();
    await once(server.listen({ path: join(folder, name), writableAll: true }), "listening");
    const unlock: Unlock = () => new Promise((resolve) => server.close(() => resolve()));
    if (await standsAlone(folder, name)) return unlock;
    await unlock();
    await sleep(Math.random() * 40 * attempt);
  }
  return undefined;
}

/** Each claims before it looks, so of two rivals at least one sees the other. */
async function standsAlone(folder: string, own: string): Promise<boolean> {
  for (const name of await readdir(folder)) {
    if (name === own || !CLAIM.test(name)) continue;
    if (await isListening(join(folder, name))) return false;
    await rm(join(folder, name), { force: true });
  }
  // A rival may have taken this claim for a dead one in the instant before it listened.
  return isListening(join(folder, own));
}
