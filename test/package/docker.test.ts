import { existsSync, mkdirSync, readdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { freePort, startCluster } from "../support/postgres-cluster.js";
import { buildImage } from "./dockerfile.js";
import { fileFolder, INSTALL_TIMEOUT, run, serve } from "./shell.js";

const base = fileFolder();
let image: Awaited<ReturnType<typeof buildImage>>;

beforeAll(async () => {
  const cwd = join(base, "node");
  mkdirSync(cwd);
  writeFileSync(join(cwd, "package.json"), "{}");
  await run(["npm", "install", "node@24"], { cwd });
  image = await buildImage(base, join(cwd, "node_modules/node/bin"));
}, INSTALL_TIMEOUT);

/** Like `docker run`, but on free ports, since there is no network of its own. */
async function runImage(variables = {}) {
  const ports = { FACTLINE_PORT: "0", FACTLINE_HTTP_PORT: String(await freePort()) };
  const options = { cwd: image.cwd, env: { ...image.env, ...ports, ...variables }, ...image.user };
  const server = await serve([...image.entrypoint, ...image.cmd], options);
  return {
    ...server,
    exec: (...args) => run(["factline", ...args, "--url", server.address], options),
    isHealthy: () =>
      run(image.healthCheck, options).then(
        () => true,
        () => false,
      ),
  };
}

test("the image has Node 24, an ordinary user, both ports, and neither sources nor build tools", async () => {
  expect(await run(["node", "--version"], { env: image.env, ...image.user })).toMatch(/^v24\./);
  expect(image.user.uid).toBeGreaterThan(0);
  expect(image.ports).toEqual([7575, 7576]);
  expect(["server", "node_modules/typescript"].filter((path) => existsSync(join(image.cwd, path)))).toEqual([]);
});

test("a plain run serves on the embedded Postgres in the volume, and prints a token the first time only", async () => {
  const first = await runImage();
  const [, token] = /shown only once: (\S+)/.exec(first.output);
  expect(await first.isHealthy()).toBe(true);
  await expect(first.exec("streams")).rejects.toThrow(/token/);
  await first.exec("append", "s", "Kept", "--token", token);
  expect(await first.terminate()).toBe(0);
  expect(await first.isHealthy()).toBe(false);
  expect(statSync(join(image.volume, "postgres")).uid).toBe(image.user.uid);

  const second = await runImage();
  expect(second.output).not.toContain("shown only once");
  expect(await second.exec("read", "--token", token)).toContain('"type":"Kept"');
  expect(await second.terminate()).toBe(0);
});

test("DATABASE_URL puts two servers on an outside Postgres, and their health follows it", async () => {
  const cluster = await startCluster();
  onTestFinished(() => cluster.close());
  const before = readdirSync(image.volume);
  // The variables that compose.yaml sets.
  const variables = {
    DATABASE_URL: cluster.url.replace(`:${cluster.password}`, ""),
    PGPASSWORD: cluster.password,
    FACTLINE_TOKEN: "a-token-that-is-long-enough-for-a-test",
  };
  const [one, two] = await Promise.all([runImage(variables), runImage(variables)]);
  await one.exec("append", "s", "Shared");
  expect(await two.exec("read")).toContain('"type":"Shared"');
  expect(await cluster.admin("select type from factline.events")).toEqual([{ type: "Shared" }]);
  expect(readdirSync(image.volume)).toEqual(before);

  expect(await one.isHealthy()).toBe(true);
  await cluster.stop();
  await expect.poll(one.isHealthy).toBe(false);
  await cluster.start();
  await expect.poll(one.isHealthy).toBe(true);
});
