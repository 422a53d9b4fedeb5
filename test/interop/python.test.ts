import { cp, mkdtemp, readFile, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { useServer } from "../support/servers.js";
import { inRepository, run } from "./run.js";

const fixture = useServer("postgres", { token: "root" });

test("a Python client from plain protoc appends, meets a conflict, reads, snapshots, subscribes and schedules", async () => {
  const folder = await mkdtemp(join(tmpdir(), "factline-python-"));
  onTestFinished(() => rm(folder, { recursive: true }));
  await cp(inRepository("examples/python"), folder, { recursive: true });
  expect(await run(join(folder, "generate.sh"), [inRepository("proto")])).toMatchObject({ code: 0, stderr: "" });

  const store = fixture.store({ token: "root" });
  const env = { FACTLINE_URL: fixture.server.address, FACTLINE_NAMESPACE: store.namespace, FACTLINE_TOKEN: "root" };
  const [, promised] = /```text\n(.*?)```/s.exec(await readFile(join(folder, "README.md"), "utf8"));
  expect(await run("/usr/bin/python3", [join(folder, "tour.py")], { env })).toMatchObject({
    code: 0,
    stdout: promised,
  });

  const checkpoints = [];
  for await (const { checkpoint } of store.subscriptions.list()) checkpoints.push(checkpoint);
  expect(checkpoints).toEqual([3]);
});
