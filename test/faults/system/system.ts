import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";
import { startDatabase } from "./database.js";
import { Member } from "./member.js";
import { startProxy } from "./proxy.js";

const CLI = fileURLToPath(new URL("../../../dist/server/cli/main.js", import.meta.url));
const APP = fileURLToPath(new URL("../app/main.ts", import.meta.url));

/** As one file the app starts several times faster, and an episode starts it often. */
async function bundleApp(folder: string) {
  const outfile = join(folder, "app.mjs");
  const js = 'import { createRequire as requireFor } from "node:module"; const require = requireFor(import.meta.url);';
  await build({ entryPoints: [APP], outfile, bundle: true, platform: "node", format: "esm", banner: { js } });
  return outfile;
}

/** Postgres, servers and two apps, with a proxy on every link. `defer` takes what must be closed afterwards. */
export async function startSystem({ seed, serverCount, folder, trouble, defer }) {
  const database = await startDatabase();
  defer(() => database.close());

  const servers = [];
  for (let n = 0; n < serverCount; n++) {
    const [front, { url, proxies }] = [await startProxy(), await database.route()];
    const args = () => [CLI, "serve", "--port", "0", "--http-port", "0", "--database-url", url];
    const member = new Member(`server-${n}`, { folder, args, ready: /listening on \S+:(\d+) \(gRPC\)/, trouble });
    defer(() => Promise.all([member.close(), front.close()]));
    servers.push({
      address: `127.0.0.1:${front.port}`,
      links: { client: [front], database: proxies },
      freeze: (duration) => member.freeze(duration),
      async start() {
        front.target = Number((await member.start())[1]);
      },
      async stop(signal) {
        await member.stop(signal);
        front.target = undefined;
      },
    });
  }
  await Promise.all(servers.map((server) => server.start()));

  // The read model is the app's own affair: it shares Postgres's faults, but not those of the servers' links.
  const readModelUrl = `${(await database.route()).url}?target_session_attrs=primary`;
  const program = await bundleApp(folder);
  const addresses = servers.map(({ address }) => address);
  const apps = [addresses, addresses.toReversed()].map((order, n) => {
    const args = (who) => [program, JSON.stringify({ seed, who, folder, order, readModelUrl })];
    const member = new Member(`app-${n}`, { folder, args, ready: /^started$/m, trouble });
    defer(() => member.close());
    return member;
  });
  await Promise.all(apps.map((app) => app.start()));
  return { database, servers, apps, addresses };
}
