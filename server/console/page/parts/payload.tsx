import type { VNode } from "preact";
import { useMemo } from "preact/hooks";
import { counted } from "../format.js";
import { hexDump, layOut, type Payload, parseJson, textOf } from "../payload-text.js";

const MOST_CHARACTERS = 50_000;
const MOST_TOKENS = 4000;
const MOST_HEX_BYTES = 512;

interface Shown {
  kind: string;
  body: string | VNode[];
  whole: boolean;
}

function show(payload: Payload): Shown {
  const text = textOf(payload);
  if (text === undefined) {
    const body = hexDump(payload.data.subarray(0, MOST_HEX_BYTES));
    return { kind: "Binary data", body, whole: payload.data.length <= MOST_HEX_BYTES };
  }
  if (/^text\/plain/i.test(payload.contentType) || parseJson(text) === undefined) {
    return { kind: "Text", body: text.slice(0, MOST_CHARACTERS), whole: text.length <= MOST_CHARACTERS };
  }
  const body: VNode[] = [];
  let room = MOST_CHARACTERS;
  for (const token of layOut(text)) {
    body.push(<span class={`json-${token.kind}`}>{token.text.slice(0, room)}</span>);
    room -= token.text.length;
    if (room < 0 || body.length > MOST_TOKENS) return { kind: "JSON", body, whole: false };
  }
  return { kind: "JSON", body, whole: true };
}

function download(data: Uint8Array, name: string): void {
  // Never under its own type: a browser would run HTML with the console's origin.
  const url = URL.createObjectURL(new Blob([data.slice()], { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href: url, download: name }).click();
  URL.revokeObjectURL(url);
}

/** `id` names the payload: it is laid out again only when that changes. */
export function PayloadView({ payload, id }: { payload: Payload; id: string }): VNode {
  const { kind, body, whole } = useMemo(() => show(payload), [id]);
  if (payload.data.length === 0) return <p class="payload none muted">No data</p>;
  return (
    <figure class="payload">
      <figcaption>
        <span>
          {kind}, {counted(payload.data.length, "byte")}
          {payload.contentType !== "application/json" && ` · ${payload.contentType}`}
          {!whole && " · only the start is shown"}
        </span>
        <button
          type="button"
          class="quiet"
          onClick={() => download(payload.data, `${id}.${kind === "JSON" ? "json" : "bin"}`)}
        >
          Download
        </button>
      </figcaption>
      <pre class={kind === "Binary data" ? "hex" : undefined}>{body}</pre>
    </figure>
  );
}
