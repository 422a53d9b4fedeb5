import { FactlineError } from "../../sdk/errors/factline-error.js";
import type { Context } from "../context.js";
import { checkName } from "../events/rules.js";
import type { PlainEvent } from "../storage/transfer-storage.js";
import { type ExportChunk, exportNamespace } from "./export.js";
import { atLine, type Line } from "./json-line.js";
import { misfitError } from "./misfits.js";
import { readPlainLine } from "./plain-lines.js";
import { type RestoreRequest, type RestoreResult, restore } from "./restore.js";

export interface Transfer {
  export(namespace: string): AsyncGenerator<ExportChunk>;
  restore(namespace: string, request: RestoreRequest): Promise<RestoreResult>;
  /** Gives how many events it appended. */
  importEvents(namespace: string, lines: readonly Line[], idempotencyKey: string): Promise<number>;
}

/** Each export holds a database connection, and each import call a batch in memory while it waits for one. */
const MOST_AT_ONCE = 8;

export function createTransfer(context: Context): Transfer {
  const { transfer: storage, notices } = context.storage;
  let running = 0;
  const enter = (): void => {
    const message = "The server is busy with other exports and imports. Nothing was written; try again later.";
    if (running >= MOST_AT_ONCE) throw new FactlineError("OVERLOADED", message);
    running++;
  };
  const counted = <T>(work: () => Promise<T>): Promise<T> => {
    enter();
    return work().finally(() => running--);
  };

  return {
    async *export(namespace) {
      enter();
      try {
        yield* exportNamespace(context, namespace);
      } finally {
        running--;
      }
    },

    restore: (namespace, request) => counted(() => restore(context, namespace, request)),

    importEvents: (namespace, lines, idempotencyKey) =>
      counted(async () => {
        checkName("idempotency_key", idempotencyKey);
        const events = lines.map((line) => readPlainLine(line).event);
        const outcome = await storage.appendInOrder(namespace, idempotencyKey, events);
        if ("misfit" in outcome) {
          const { stream, id } = events[outcome.index] as PlainEvent;
          throw atLine((lines[outcome.index] as Line).number, misfitError(outcome, stream, id));
        }
        notices.send({ topic: "events", namespace, value: outcome.head });
        return outcome.appended;
      }),
  };
}
