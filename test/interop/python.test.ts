import { cp, readFile } from "node:fs/promises";
import { join } from "node:path";
import { expect, test } from "vitest";
import { testFolder } from "../support/folders.js";
import { commandsOf, sample, type } from "../support/samples.js";
import { useServer } from "../support/servers.js";
import { inRepository } from "./run.js";

const fixture = useServer("postgres", { token: "root" });

test("a Python client from plain protoc appends, meets a conflict, reads, snapshots, subscribes and schedules", async () => {
  const cwd = testFolder();
  for (const path of ["examples/python", "proto"]) await cp(inRepository(path), join(cwd, path), { recursive: true });
  const [install, ...commands] = commandsOf(sample("examples/python/README.md", "sudo apt-get install"));
  expect(await readFile(inRepository(".ci/run"), "utf8")).toContain(install.replace("sudo apt-get install", ""));

  const store = fixture.store({ token: "root" });
  const env = { FACTLINE_URL: fixture.server.address, FACTLINE_NAMESPACE: store.namespace, FACTLINE_TOKEN: "root" };
  expect(await type(commands.join("\n"), { cwd, env })).toBe(sample("examples/python/README.md", "appended"));

  const checkpoints = [];
  for await (const { checkpoint } of store.subscriptions.list()) checkpoints.push(checkpoint);
  expect(checkpoints).toEqual([3]);
});
