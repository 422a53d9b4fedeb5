import { createServer } from "node:http2";
import { connect, reactor, router, useCase } from "factline";
import { expect, onTestFinished, test } from "vitest";
import { Add, Added, Counter, counter, memoryApp } from "./apps.js";

const draft = (definition) => useCase(definition, { prefix: "counter-", identity: "id", initial: () => 0 });

test("apply refuses what is no event definition", () => {
  for (const wrong of [Add, "Added", undefined]) {
    for (const target of [counter(), draft(Add)]) {
      expect(() => target.apply(wrong, () => {})).toThrow("event must be a definition that event() gave.");
    }
  }
});

test("a handler is refused for what is no command definition", () => {
  const message = "command must be a definition that command() gave.";
  for (const wrong of [Added, "Add", undefined]) {
    expect(() => counter().handle(wrong, () => {})).toThrow(message);
    expect(() => router().handle(wrong, Counter, () => {})).toThrow(message);
  }
  expect(() => draft(Added).handle(() => {})).toThrow(message);
});

test("an app whose router is no router is told how to make one", async () => {
  for (const wrong of [Counter, [Counter], router]) {
    await expect(memoryApp({ router: wrong })).rejects.toThrow(/^router must be .*router\(\)\.route\(/);
  }
});

test("an app names the list that holds something other than definitions", async () => {
  for (const list of ["reactors", "projections", "processes"]) {
    for (const wrong of [[Counter], [undefined], [() => {}], reactor("alone")]) {
      await expect(memoryApp({ [list]: wrong })).rejects.toThrow(`${list} must be a list of what`);
    }
  }
});

test("a client that is given the HTTP port is told so", async () => {
  const server = createServer((_, response) => response.writeHead(415).end());
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  const store = connect(`127.0.0.1:${server.address().port}`, { retryFor: "2s" });
  onTestFinished(async () => {
    await store.close();
    server.close();
  });
  await expect(store.read("any").toArray()).rejects.toThrow(/gRPC port/);
});

test("a misspelt option of an app is refused, where its processes would otherwise never run", async () => {
  await expect(memoryApp({ processManagers: [] })).rejects.toThrow(
    /^processManagers is no option of an app.*processes/,
  );
});
