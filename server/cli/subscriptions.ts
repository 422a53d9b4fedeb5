import { Command, InvalidArgumentError } from "commander";
import type { Store } from "../../sdk/client/store.js";
import type { SubscriptionInfo } from "../../sdk/client/subscriptions.js";
import { invalidField, quote } from "../../sdk/errors/fields.js";
import { subscriptionNotFound } from "../subscriptions/refusals.js";
import { type ClientFlags, clientCommand, withStore } from "./client-command.js";
import { printable, printLine, printResult, printRows } from "./output.js";

/** A table cell shows this much of an error. A pipe gets all of it. */
const ERROR_WIDTH = 80;

const COLUMNS: Record<string, (subscription: SubscriptionInfo) => string | number> = {
  Name: ({ name }) => name,
  Checkpoint: ({ checkpoint }) => checkpoint,
  Lag: ({ lag }) => lag,
  Consumers: ({ consumers }) => consumers,
  Parked: ({ parkedCount }) => parkedCount,
  Partition: ({ partitionBy }) => (typeof partitionBy === "string" ? partitionBy : `metadata ${partitionBy.metadata}`),
};

export function subscriptionsCommand(): Command {
  const list = clientCommand("list")
    .description("list subscriptions, with their lag and parked keys")
    .action((flags: ClientFlags) =>
      withStore(flags, (store) => printRows(store.subscriptions.list(), COLUMNS, "There are no subscriptions.")),
    );
  return new Command("subscriptions")
    .description("inspect, reset and delete subscriptions, and release their parked keys")
    .addCommand(list, { isDefault: true })
    .addCommand(simple("show", "describe one subscription", show))
    .addCommand(resetCommand())
    .addCommand(simple("delete", "forget a subscription, and end its consumers", remove))
    .addCommand(simple("parked", "list the keys that wait for an operator", listParked))
    .addCommand(retryCommand())
    .addCommand(skipCommand());
}

function about(verb: string, description: string): Command {
  return clientCommand(verb).description(description).argument("<name>", "the subscription's name");
}

function simple(verb: string, description: string, work: (store: Store, name: string) => Promise<void>): Command {
  return about(verb, description).action((name: string, flags: ClientFlags) =>
    withStore(flags, (store) => work(store, name)),
  );
}

async function show(store: Store, name: string): Promise<void> {
  const subscription = await store.subscriptions.get(name);
  if (!subscription) throw subscriptionNotFound(name);
  if (!process.stdout.isTTY) return printResult(subscription, "");
  const filters = (info: SubscriptionInfo): string =>
    info.filters.map((one) => JSON.stringify(one)).join(" or ") || "every event";
  for (const [label, cell] of Object.entries({ ...COLUMNS, Filters: filters })) {
    await printLine(printable(`${label.padEnd(12)}${cell(subscription)}`));
  }
}

async function remove(store: Store, name: string): Promise<void> {
  await store.subscriptions.delete(name);
  await printResult({ name, deleted: true }, `Deleted ${quote(name)}.`);
}

function listParked(store: Store, name: string): Promise<void> {
  return printRows(
    store.subscriptions.listParked(name),
    {
      Key: ({ key }) => key || '""',
      Position: ({ position }) => position,
      Attempts: ({ attempts }) => attempts,
      Since: ({ parkedAt }) => parkedAt.toISOString(),
      Error: ({ error }) => (error.length > ERROR_WIDTH ? `${error.slice(0, ERROR_WIDTH)}…` : error),
    },
    "No key is parked.",
  );
}

function resetCommand(): Command {
  return about("reset", "deliver events again, and release every held key")
    .option("--after <position>", "deliver the events past this position", parsePosition, 0)
    .action((name: string, { after, ...flags }: ClientFlags & { after: number }) =>
      withStore(flags, async (store) => {
        await store.subscriptions.reset(name, { after });
        await printResult({ name, checkpoint: after }, `Reset ${quote(name)} to position ${after}.`);
      }),
    );
}

function retryCommand(): Command {
  return about("retry", "deliver a parked key again, from the event that failed")
    .argument("[key]", "the key; without one, every parked key")
    .action((name: string, key: string | undefined, flags: ClientFlags) =>
      withStore(flags, async (store) => {
        const retried = await store.subscriptions.retryParked(name, key);
        if (retried === 0 && key !== undefined) throw notParked(key);
        await printResult({ retried }, `Released ${retried} ${retried === 1 ? "key" : "keys"}.`);
      }),
    );
}

function skipCommand(): Command {
  return about("skip", "pass over the event that parked a key, and deliver the key's later events")
    .argument("<key>", "the key")
    .action((name: string, key: string, flags: ClientFlags) =>
      withStore(flags, async (store) => {
        if (!(await store.subscriptions.skipParked(name, key))) throw notParked(key);
        await printResult({ skipped: true }, `Skipped one event of ${quote(key)}.`);
      }),
    );
}

function notParked(key: string): Error {
  return invalidField("key", `${quote(key)} is not parked; see factline subscriptions parked`);
}

function parsePosition(text: string): number {
  if (!/^\d{1,15}$/.test(text)) throw new InvalidArgumentError("Write a whole number from 0.");
  return Number(text);
}
