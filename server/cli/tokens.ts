import { Command } from "commander";

export function tokensCommand(): Command {
  return new Command("tokens");
}
