import { mkdtemp, rm, symlink } from "node:fs/promises";
import { connect } from "node:net";
import { join } from "node:path";

/** A socket's path ends at 103 bytes on macOS, and this leaves room for the names inside the folder. */
const PLAIN_PATH = /^[\w./-]{1,72}$/;

export interface SocketFolder {
  path: string;
  remove(): Promise<void>;
}

/** A name for `folder` that is short and plain enough for the Unix sockets in it: its own, or a link. */
export async function socketFolder(folder: string): Promise<SocketFolder> {
  if (PLAIN_PATH.test(folder)) return { path: folder, remove: async () => {} };
  const { TMPDIR = "" } = process.env;
  const parent = await mkdtemp(join(PLAIN_PATH.test(TMPDIR) && TMPDIR.length <= 52 ? TMPDIR : "/tmp", "factline-"));
  const path = join(parent, "d");
  await symlink(folder, path);
  return { path, remove: () => rm(parent, { recursive: true, force: true }) };
}

/** Whether a process listens on the socket. Unlike a process id, this cannot be true of a stranger. */
export function isListening(path: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(path, () => {
      socket.destroy();
      resolve(true);
    });
    // Any other failure, such as the full backlog of a frozen process, leaves the listener possible.
    socket.on("error", ({ code }: NodeJS.ErrnoException) => {
      resolve(code !== "ECONNREFUSED" && code !== "ENOENT" && code !== "ENOTSOCK");
    });
  });
}
