import { setTimeout as sleep } from "node:timers/promises";
import postgres from "postgres";
import { seeded } from "./random.js";

/** A fault on the links of one server, or of all. */
const onLinks =
  (side, harm) =>
  ({ servers }, { target, everywhere, duration }) => {
    const hit = everywhere ? servers : [servers[target % servers.length]];
    return Promise.all(hit.flatMap(({ links }) => links[side]).map((proxy) => harm(proxy, duration)));
  };

const cut = (proxy) => proxy.cut();

/** Requests arrive and commit, and nobody learns of it. */
async function dropReplies(proxy, duration) {
  proxy.set("no-replies");
  await sleep(100 + duration / 8);
  proxy.cut();
  proxy.set("open");
}

async function silence(proxy, duration) {
  proxy.set("silent");
  await sleep(duration / 2);
  proxy.set("open");
}

const kill =
  (group) =>
  async (system, { target, duration }) => {
    const member = system[group][target % system[group].length];
    await member.stop("SIGKILL");
    await sleep(duration / 8);
    await member.start();
  };

/** The longest freezes outlast a lease and the keepalives. */
const freeze =
  (group) =>
  (system, { target, duration }) =>
    system[group][target % system[group].length].freeze(duration * 2);

/** It tries again until there is a backend to end, so that the fault is never counted for nothing. */
const terminate =
  (which) =>
  async ({ database }) => {
    const statement = `select pg_terminate_backend(pid) from pg_stat_activity where usename = 'factline' and ${which}`;
    for (let tries = 0; (await database.primary.admin(statement)).length === 0; tries++) {
      if (tries === 300) throw new Error(`No backend to terminate where ${which}`);
      await sleep(100);
    }
  };

/** The faults of one lane come one after another. The lanes run at once, so faults overlap. */
const LANES = [
  {
    "kill-server": kill("servers"),
    "freeze-server": freeze("servers"),
    "kill-app": kill("apps"),
    "freeze-app": freeze("apps"),
    async "rolling-restart"({ servers }) {
      for (const server of servers) {
        await server.stop("SIGTERM");
        await server.start();
      }
    },
  },
  {
    "crash-postgres": ({ database }, { duration }) => database.crash(duration / 4),
    "promote-standby": ({ database }) => database.promote(),
    "terminate-backends": terminate("true"),
    "terminate-listeners": terminate("query ~* '^(un)?listen '"),
    async "open-transaction"({ database }, { duration }) {
      const sql = postgres(database.primary.adminUrl, { max: 1 });
      const connection = await sql.reserve();
      await connection`begin isolation level repeatable read`;
      await connection`select pg_current_xact_id()`;
      await sleep(1000 + duration);
      await sql.end({ timeout: 0 });
    },
  },
  {
    "cut-client-links": onLinks("client", cut),
    "cut-database-links": onLinks("database", cut),
    "drop-server-replies": onLinks("client", dropReplies),
    "drop-database-replies": onLinks("database", dropReplies),
    "silence-client-links": onLinks("client", silence),
    "silence-database-links": onLinks("database", silence),
  },
];

const FAULTS = Object.assign({}, ...LANES);
export const FAULT_KINDS = Object.keys(FAULTS);

/** How many faults each lane has besides one of each kind. Quicker lanes have more. */
const EXTRA = [0, 3, 6];

/** Every kind of fault at least once. The seed alone decides the order, the targets and the durations. */
export function planFaults(seed: number) {
  const random = seeded(`${seed} faults`);
  const lanes = LANES.map((lane, n) => {
    const kinds = Object.keys(lane);
    return random.shuffle([...kinds, ...random.shuffle(kinds).slice(0, EXTRA[n])]).map((kind) => ({
      kind,
      pause: random.between(500, 3000),
      duration: random.between(200, 4500),
      target: random.between(0, 5),
      everywhere: random.chance(0.3),
    }));
  });
  // Recovery counts from the last fault, so consecutive seeds give each kind its turn, on every link at once.
  const kind = FAULT_KINDS[seed % FAULT_KINDS.length];
  const last = { kind, pause: 1000, duration: random.between(2000, 4500), target: seed, everywhere: true };
  return { lanes, last };
}

/** Resolves when the last fault is over. */
export async function injectFaults({ lanes, last }, system, history) {
  async function inject(faults) {
    for (const fault of faults) {
      await sleep(fault.pause);
      const began = Date.now();
      await FAULTS[fault.kind](system, fault);
      history.record({ is: "fault", began, ...fault });
    }
  }
  for (const lane of await Promise.allSettled(lanes.map(inject))) if (lane.status === "rejected") throw lane.reason;
  await inject([last]);
}
