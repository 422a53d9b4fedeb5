import { type Command, Option } from "commander";
import type { Filter, RecordedEvent } from "../../sdk/client/events.js";
import type { Store } from "../../sdk/client/store.js";
import { type ClientFlags, clientCommand, withStore } from "./client-command.js";
import { eventAsJson, eventAsText } from "./event-lines.js";
import { repeated, wholeNumber } from "./flags.js";
import { printLine } from "./output.js";

interface ReadFlags extends ClientFlags {
  follow?: boolean;
  from?: number;
  backward?: boolean;
  limit?: number;
  type?: string[];
  tag?: string[];
}

const EXAMPLES = `
Examples:
  factline read account-1
  factline read --backward --limit 10
  factline read --follow --type Opened | jq .data`;

export function readCommand(): Command {
  return clientCommand("read")
    .description("show the events of a stream, or of all streams")
    .argument("[stream]", "the stream to read (default: all)")
    .option("-f, --follow", "go on with new events as they come")
    .option("--from <number>", "the first version of the stream, or else the first position", wholeNumber())
    .addOption(new Option("--backward", "read from newer to older").conflicts("follow"))
    .option("--limit <count>", "the most events to show", wholeNumber())
    .option("--type <type>", "only events of this type; may be repeated", repeated)
    .option("--tag <tag>", "only events with this tag; may be repeated", repeated)
    .addHelpText("after", EXAMPLES)
    .action((stream: string | undefined, flags: ReadFlags) =>
      withStore(flags, async (store) => {
        if (flags.limit === 0) return;
        const { isTTY } = process.stdout;
        let count = 0;
        for await (const event of stream === undefined ? allEvents(store, flags) : streamEvents(store, stream, flags)) {
          await printLine(isTTY ? eventAsText(event) : eventAsJson(event));
          if (++count === flags.limit) break;
        }
        if (count === 0 && isTTY) await printLine("No events.");
      }),
    );
}

function allEvents(store: Store, flags: ReadFlags): AsyncIterable<RecordedEvent> {
  const { from, backward, limit } = flags;
  const filter: Filter = { types: flags.type, tags: flags.tag };
  if (flags.follow) return store.watch({ filter, after: Math.max((from ?? 0) - 1, 0), raw: true });
  return store.readAll({ filter, from, backward, limit, raw: true });
}

/** Read by version, so the filter is applied here. */
async function* streamEvents(store: Store, stream: string, flags: ReadFlags): AsyncGenerator<RecordedEvent> {
  const { from, backward, type: types, tag: tags } = flags;
  const limit = types || tags ? undefined : flags.limit;
  let after = 0;
  for await (const event of store.read(stream, { from, backward, limit, raw: true })) {
    after = event.position;
    if ((types?.includes(event.type) ?? true) && (tags ?? []).every((tag) => event.tags.includes(tag))) yield event;
  }
  if (!flags.follow) return;
  for await (const event of store.watch({ filter: { streams: [stream], types, tags }, after, raw: true })) {
    if (event.version >= (from ?? 0)) yield event;
  }
}
