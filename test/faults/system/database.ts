import { setTimeout as sleep } from "node:timers/promises";
import { type Cluster, startCluster } from "../../support/postgres-cluster.js";
import { startProxy } from "./proxy.js";

const OPTIONS = {
  binaries: "debian",
  // Backends behind silent links stay until the episode ends.
  settings: { max_connections: 400, shared_buffers: "32MB", wal_keep_size: "256MB", wal_retrieve_retry_interval: 200 },
} as const;

/** A primary and its synchronous standby. Each is one of two hosts, and they swap roles at a promotion. */
export async function startDatabase() {
  const hosts: Cluster[] = [];
  const routes = [];
  let primary = 0;

  function point(host: number, port: number | undefined) {
    for (const { proxies } of routes) proxies[host].target = port;
  }

  async function untilReplicated() {
    const caughtUp = "select from pg_stat_replication where sync_state = 'sync' and state = 'streaming'";
    for (const deadline = Date.now() + 60_000; (await hosts[primary].admin(caughtUp)).length === 0; await sleep(50)) {
      if (Date.now() > deadline) throw new Error("The standby did not catch up.");
    }
  }

  async function addStandby() {
    hosts[1 - primary] = await startCluster({ ...OPTIONS, standbyOf: hosts[primary] });
    point(1 - primary, hosts[1 - primary].port);
    await untilReplicated();
  }

  const database = {
    get primary() {
      return hosts[primary];
    },
    get standby() {
      return hosts[1 - primary];
    },
    /** A URL that names both hosts, through proxies of its own. */
    async route() {
      const proxies = await Promise.all(hosts.map(({ port }) => startProxy(port)));
      const addresses = proxies.map(({ port }) => `127.0.0.1:${port}`).join(",");
      routes.push({ proxies, url: `postgres://factline:${hosts[0].password}@${addresses}/factline` });
      return routes.at(-1);
    },
    async crash(downtime: number) {
      await hosts[primary].stop("immediate");
      point(primary, undefined);
      await sleep(downtime);
      await hosts[primary].start();
      point(primary, hosts[primary].port);
      await untilReplicated();
    },
    /** Destroys the primary with its data, promotes the standby, and gives that a standby of its own. */
    async promote() {
      await hosts[primary].stop("immediate");
      point(primary, undefined);
      await hosts[primary].close();
      primary = 1 - primary;
      await hosts[primary].start();
      await hosts[primary].admin("select pg_promote()");
      await addStandby();
    },
    async close() {
      await Promise.all([...hosts, ...routes.flatMap(({ proxies }) => proxies)].map((part) => part.close()));
    },
  };

  try {
    hosts[0] = await startCluster(OPTIONS);
    await hosts[0].admin("alter system set synchronous_standby_names = '*'");
    await hosts[0].admin("select pg_reload_conf()");
    await addStandby();
  } catch (error) {
    await database.close();
    throw error;
  }
  return database;
}
