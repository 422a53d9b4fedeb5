import { Command } from "commander";

export function subscriptionsCommand(): Command {
  return new Command("subscriptions");
}
