import type { Item, Progress, TransferStorage } from "../transfer-storage.js";
import type { Database } from "./database.js";
import { metadataColumn, toEventJson } from "./event-columns.js";
import { freeze } from "./transfer-freeze.js";

export function createPostgresTransfer(database: Database): TransferStorage {
  const write = async <Outcome>(call: string, values: unknown[]): Promise<Outcome> => {
    const [row] = await database.write<{ outcome: Outcome }>(`select SCHEMA.${call} as outcome`, values);
    return row?.outcome as Outcome;
  };
  return {
    freeze: (namespace) => freeze(database, namespace),

    async progress(namespace) {
      const text =
        'select export_id as "exportId", records as stored, finished from SCHEMA.imports where namespace = $1';
      return (await database.query<Progress>(text, [namespace]))[0];
    },

    restore(namespace, { exportId, offset, items, last }) {
      const rows = items.map((item) => item && { record: item.record, value: toItemJson(item) });
      return write("restore_items($1, $2, $3, $4, $5)", [namespace, exportId, offset, rows, last]);
    },

    appendInOrder(namespace, key, events) {
      const rows = events.map((event) => ({ ...toEventJson(event), stream: event.stream }));
      return write("append_in_order($1, $2, $3)", [namespace, key, rows]);
    },
  };
}

/** As the SQL function `restore_item` reads it. */
function toItemJson({ record, value }: Item): object {
  switch (record) {
    case "event": {
      const { stream, version, position, recordedAt, effectiveAt } = value;
      const event = toEventJson({ ...value, effectiveAt: effectiveAt === recordedAt ? undefined : effectiveAt });
      return { stream, version, position, recordedAt, event };
    }
    case "snapshot":
      return { ...value, metadata: metadataColumn(value.metadata), data: Buffer.from(value.data).toString("base64") };
    case "schedule":
      return { ...value, event: toEventJson(value.event) };
    case "idempotencyKey":
      return value;
  }
}
