import type { ComponentChildren, VNode } from "preact";
import type { RecordedEvent } from "../../../../sdk/gen/factline/v1/shared_pb.js";
import { count, millisOf } from "../format.js";
import { previewOf } from "../payload-text.js";
import { href } from "../route.js";
import { Named, Table, Time } from "./layout.js";
import { PayloadView } from "./payload.js";

const MOST_METADATA = 100;

export function EventView({ event, traced }: { event: RecordedEvent; traced?: boolean }): VNode {
  const metadata = Object.entries(event.metadata);
  const facts: [string, ComponentChildren][] = [
    ["Stream", <Named key="stream" view="stream" name={event.stream} />],
    ["Id", event.id],
    ["Correlation", event.correlationId],
    ["Causation", event.causationId],
    [
      "Effective",
      millisOf(event.effectiveAt) !== millisOf(event.recordedAt) && <Time at={event.effectiveAt} as="exact" />,
    ],
    ["Tags", event.tags.join(", ")],
  ];
  const rows = [...facts.filter(([, value]) => value), ...metadata.slice(0, MOST_METADATA)];
  if (metadata.length > MOST_METADATA) rows.push(["…", `and ${count(metadata.length - MOST_METADATA)} more entries`]);
  return (
    <article class="event">
      <header>
        <h3>{event.type}</h3>
        <span class="muted">
          version {count(event.version)} · position {count(event.position)} · <Time at={event.recordedAt} as="exact" />
        </span>
        {!traced && (
          <a class="button" href={href("trace", { position: event.position })}>
            Trace
          </a>
        )}
      </header>
      <PayloadView payload={event} id={event.id} />
      <dl class="facts">
        {rows.map(([label, value]) => [
          <dt key="label">{label}</dt>,
          <dd key="value">{value || <span class="muted">(empty)</span>}</dd>,
        ])}
      </dl>
    </article>
  );
}

/** What a list keeps of an event: little enough that a long list of large events stays small. */
export type EventRow = Pick<RecordedEvent, "position" | "type" | "stream" | "recordedAt"> & { preview: string };

export function toRow(event: RecordedEvent): EventRow {
  const { position, type, stream, recordedAt } = event;
  return { position, type, stream, recordedAt, preview: previewOf(event) };
}

export function EventTable({ rows }: { rows: readonly EventRow[] }): VNode {
  return (
    <Table kind="events" columns={[">Position", "Time", "Type", "Stream", "Data"]}>
      {rows.map((row) => (
        <tr key={String(row.position)}>
          <td class="end muted">{count(row.position)}</td>
          <td class="muted">
            <Time at={row.recordedAt} as="clock" />
          </td>
          <td>
            <a class="strong" href={href("trace", { position: row.position })} title={`Trace ${row.type}`}>
              {row.type}
            </a>
          </td>
          <td>
            <Named view="stream" name={row.stream} />
          </td>
          <td class="code muted">{row.preview}</td>
        </tr>
      ))}
    </Table>
  );
}
