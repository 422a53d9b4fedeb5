import { reactor, router, useCase } from "factline";
import { expect, test } from "vitest";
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

test.each([
  ["a plain object", ({ id }) => ({ type: "Added", id })],
  ["a plain object", () => [{}]],
  ["the definition Added, not called", () => Added],
  ["the command Add", (add) => Add(add)],
  ["a value of type boolean", () => true],
  ["undefined", () => [undefined]],
])("a handler that returns %s is told what it may return", async (found, answer) => {
  const app = await memoryApp({ router: router().handle(Add, counter(), (_, add) => answer(add)) });
  await expect(app.dispatch(Add({ id: "a" }))).rejects.toThrow(
    `The handler of Add returned ${found}. Return events made by calling what event() gave, reject(…) or nothing.`,
  );
});

test("what is dispatched in place of a command is named", async () => {
  const app = await memoryApp({ router: router().route(Counter) });
  await expect(app.dispatch(Add)).rejects.toThrow("command() gave, but is the definition Add, not called.");
});

test("a misspelt option of an app is refused, where its processes would otherwise never run", async () => {
  await expect(memoryApp({ processManagers: [] })).rejects.toThrow(
    /^processManagers is no option of an app.*processes/,
  );
});
