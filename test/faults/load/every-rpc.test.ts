import { inspect } from "node:util";
import { EventService, ScheduleService, SubscriptionService } from "factline/proto";
import fc from "fast-check";
import { expect, test } from "vitest";
import { collect } from "../../operations/callers.js";
import { furnish } from "./furnish.js";
import { callsOf, damages, encodeFor, METHODS, swaps } from "./requests.js";
import { SCALE, SEED, startRig, withBystander } from "./rig.js";
import { noise } from "./values.js";
import { isFair, rawClient, WAYS } from "./ways.js";

const TIME = { timeout: 240_000 * SCALE };
const AT_ONCE = 8;

/** Sends each RPC `count` generated calls in each protocol. Gives the outcomes that each RPC had. */
async function sendToEveryRpc(count, prepare) {
  const rig = await startRig();
  const send = rawClient(rig);
  const unfair = [];
  const outcomes = new Map();
  for (const [service, methods] of groupByService()) {
    // The longest namespace, so that every index entry is as long as it can get.
    const namespace = noise(512, service.typeName);
    const client = rig.client(namespace);
    await furnish(client);
    await withBystander(rig, namespace, async () => {
      for (const method of methods) {
        const seen = new Set();
        outcomes.set(method, seen);
        const cases = fc.tuple(callsOf(method), damages, swaps, fc.nat(2));
        const options = { seed: SEED, numRuns: count * SCALE * WAYS.length, unbiased: true };
        const queue = fc.sample(cases, options).entries();
        const sendSome = async () => {
          for (const [index, [inits, ...harms]] of queue) {
            const way = WAYS[index % WAYS.length];
            const encoded = inits.map((init) => encodeFor(way, method.input, init));
            const { messages, spoil } = prepare(way, encoded, ...harms);
            const outcome = await send(way, method, messages, rig.headers(namespace), spoil);
            seen.add(outcome);
            if (isFair(outcome) || (outcome === "OVERLOADED" && service.name === "TransferService")) continue;
            const request = inspect(inits, { depth: 9, maxStringLength: 40, breakLength: 1e6, compact: true });
            unfair.push(
              `${method.name} by ${way.name}, seed ${SEED}, case ${index}: ${outcome} ${request.slice(0, 2000)}`,
            );
            rig.expectAlive();
          }
        };
        await Promise.all(Array.from({ length: AT_ONCE }, sendSome));
      }
      expect(unfair.slice(0, 10)).toEqual([]);
    });
    // Whatever was accepted can be read by a client with default settings.
    await collect(client.open(EventService.method.readAll, {}));
    await client.call(ScheduleService.method.listSchedules, {});
    await client.call(SubscriptionService.method.listSubscriptions, {});
  }
  await expect.poll(rig.openCalls).toBe(0);
  return outcomes;
}

/** RPCs that delete come last, so that the others find something to work on. */
function groupByService() {
  const deletes = (method) => Number(/^(Delete|Reset|Cancel|RunDue)/.test(method.name));
  const services = new Set(METHODS.map(({ parent }) => parent));
  return [...services].map((service) => [service, service.methods.toSorted((a, b) => deletes(a) - deletes(b))]);
}

test("every RPC serves or fairly refuses extreme values on both ports, and harms no other client", TIME, async () => {
  const outcomes = await sendToEveryRpc(20, (_way, messages) => ({ messages }));
  // Otherwise the requests would test validation alone.
  const reached = (seen) => [...seen].some((outcome) => !/^(INVALID_FIELD|LIMIT_EXCEEDED)$/.test(outcome));
  expect(METHODS.filter((method) => !reached(outcomes.get(method))).map(String)).toEqual([]);
});

test("every RPC serves or fairly refuses damaged messages and frames on both ports", TIME, async () => {
  const outcomes = await sendToEveryRpc(10, (way, messages, damage, swap, where) => {
    if (where === 0) return { messages, spoil: damage };
    const harm = way.json && where === 1 ? (json) => Buffer.from(swap(json.toString())) : damage;
    return { messages: messages.with(-1, harm(messages.at(-1))) };
  });
  const refusing = METHODS.filter((method) => outcomes.get(method).has("INVALID_FIELD"));
  expect(refusing.map(String)).toEqual(METHODS.map(String));
});
