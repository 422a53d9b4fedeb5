import { readFileSync } from "node:fs";
import { createConnectTransport } from "@connectrpc/connect-node";
import { connect } from "factline";
import { AdminService } from "factline/proto";
import { StartError } from "factline/server";
import { expect, onTestFinished, test } from "vitest";
import { clientOf, ownServer } from "./callers.js";

const pem = (name) => readFileSync(new URL(`certificates/${name}`, import.meta.url), "utf8");
const pair = (name) => ({ cert: pem(`${name}.crt`), key: pem(`${name}.key`) });
const ca = pem("ca.crt");

/** Whether the SDK, HTTP/1.1 and HTTP/2 each get an answer with these TLS settings. */
function served(server, tls) {
  const store = connect(server.address.replace("127.0.0.1", "localhost"), { tls, retryFor: 0 });
  onTestFinished(() => store.close());
  const baseUrl = tls ? server.httpUrl : server.httpUrl.replace("https", "http");
  const overHttp = (httpVersion) =>
    clientOf(AdminService, createConnectTransport({ baseUrl, httpVersion, nodeOptions: { ...tls } })).getCaller();
  const calls = [store.append("s", [{ type: "T" }]), overHttp("1.1"), overHttp("2")];
  return Promise.allSettled(calls).then((all) => all.map(({ status }) => status === "fulfilled"));
}

const ALL = [true, true, true];
const NONE = [false, false, false];

test("with TLS both ports serve a client that trusts the authority, and no other", async () => {
  const server = await ownServer({ tls: pair("server") });
  expect(server.httpUrl).toMatch(/^https:/);
  expect(await served(server, { ca: pem("stranger.crt") })).toEqual(NONE);
  expect(await served(server, false)).toEqual(NONE);
  await expect.poll(() => served(server, { ca })).toEqual(ALL);
});

test("with mutual TLS both ports serve only a client whose certificate the authority signed", async () => {
  const server = await ownServer({ tls: { ...pair("server"), clientCa: ca } });
  expect(await served(server, { ca })).toEqual(NONE);
  expect(await served(server, { ca, ...pair("stranger") })).toEqual(NONE);
  await expect.poll(() => served(server, { ca, ...pair("client") })).toEqual(ALL);
});

test.each([
  ["a certificate that is none", { cert: "hello", key: pem("server.key") }, /certificate is not/],
  ["another certificate's key", { cert: pem("server.crt"), key: pem("client.key") }, /key is not/],
  ["no key", { cert: pem("server.crt"), key: "" }, /both/],
  ["an empty client authority", { ...pair("server"), clientCa: "" }, /authority is not/],
])("the server does not start with %s", async (_name, tls, message) => {
  const error = await ownServer({ tls }).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(StartError);
  expect(error.message).toMatch(message);
});
