import { randomUUID } from "node:crypto";
import { createLocalNotices, type Notice, type Notices } from "../notices.js";
import type { Database } from "./database.js";
import { listen } from "./listener.js";

/** The least time between two NOTIFY statements. Each takes a cluster-wide lock, so a busy server sends few. */
const SEND_INTERVAL = 20;
const MOST_PENDING = 10_000;

/** Carries notices between the servers of one schema with NOTIFY, outside the transactions that they announce. */
export async function openPostgresNotices(database: Database): Promise<Notices & { close(): Promise<void> }> {
  const local = createLocalNotices();
  const sender = randomUUID();
  const channel = JSON.parse(database.schema) as string;
  const pending = new Map<string, Notice>();
  let sending: Promise<void> | undefined;

  async function sendPending(): Promise<void> {
    while (pending.size > 0) {
      const payloads = [...pending.values()].map((notice) => JSON.stringify({ sender, notice }));
      pending.clear();
      // A lost notice costs only time: listeners poll.
      await database.query("select pg_notify($1, p) from unnest($2::text[]) p", [channel, payloads]).catch(() => {});
      await new Promise((resolve) => setTimeout(resolve, SEND_INTERVAL));
    }
    sending = undefined;
  }

  function receive(payload: string): void {
    let message: { sender?: string; notice?: Notice } | null;
    try {
      message = JSON.parse(payload);
    } catch {
      return; // Anyone may notify on the channel.
    }
    if (message?.notice && message.sender !== sender) local.send(message.notice);
  }

  // A transaction pooler would run LISTEN on a connection that it then gives to someone else.
  const listener = database.pooled ? undefined : await listen(database, channel, receive);

  return {
    listen: local.listen,
    get reliable(): boolean {
      return listener?.listening ?? false;
    },
    send(notice: Notice): void {
      local.send(notice);
      if (pending.size < MOST_PENDING) pending.set(`${notice.topic}\0${notice.namespace}\0${notice.subject}`, notice);
      sending ??= sendPending();
    },
    async close(): Promise<void> {
      await Promise.all([sending, listener?.close()]);
    },
  };
}
