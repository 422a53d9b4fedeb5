export interface Payload {
  data: Uint8Array;
  contentType: string;
}

export interface Token {
  kind: "key" | "string" | "literal" | "plain";
  text: string;
}

const UTF8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
const TEXTUAL = /^text\/|[/+](json|xml|yaml)\s*(;|$)/i;
const TOKENS = /("[^"\\]*(?:\\.[^"\\]*)*")(\s*:)?|(\{\s*\}|\[\s*\]|[{}[\],])|[^\s{}[\],"]+/g;
const DEEPEST_INDENT = 24;

/** Gives `undefined` for binary data: a type that is not text, or bytes that are not UTF-8. */
export function textOf({ data, contentType }: Payload): string | undefined {
  if (contentType !== "" && !TEXTUAL.test(contentType)) return undefined;
  try {
    return UTF8.decode(data);
  } catch {
    return undefined;
  }
}

/** Gives `undefined` for what is not JSON. Large numbers come out rounded, so the result is never for display. */
export function parseJson(text: string | undefined): unknown {
  try {
    return JSON.parse(text ?? "");
  } catch {
    return undefined;
  }
}

/** Lays out valid JSON from its own text, so that numbers, escapes and repeated keys stay as they were written. */
export function* layOut(json: string): Generator<Token> {
  let depth = 0;
  const newLine = (): string => `\n${"  ".repeat(Math.min(depth, DEEPEST_INDENT))}`;
  for (const [text, string, colon, mark] of json.matchAll(TOKENS)) {
    if (string) yield colon ? { kind: "key", text: `${string}: ` } : { kind: "string", text };
    else if (!mark) yield { kind: "literal", text };
    else if (mark.length > 1) yield { kind: "plain", text: mark.replace(/\s/g, "") };
    else if (mark === "}" || mark === "]") {
      depth--;
      yield { kind: "plain", text: newLine() + mark };
    } else {
      if (mark !== ",") depth++;
      yield { kind: "plain", text: mark + newLine() };
    }
  }
}

export function hexDump(data: Uint8Array): string {
  const lines: string[] = [];
  for (let offset = 0; offset < data.length; offset += 16) {
    const bytes = [...data.subarray(offset, offset + 16)];
    const hex = bytes.map((byte) => byte.toString(16).padStart(2, "0")).join(" ");
    const letters = bytes.map((byte) => (byte >= 32 && byte < 127 ? String.fromCharCode(byte) : ".")).join("");
    lines.push(`${offset.toString(16).padStart(4, "0")}  ${hex.padEnd(47)}  ${letters}`);
  }
  return lines.join("\n");
}

const PREVIEW_BYTES = 160;

/** The start of a payload, for a row of a list. It holds on to none of the rest. */
export function previewOf(payload: Payload): string {
  if (payload.data.length === 0) return "";
  if (textOf(payload) === undefined) return `Binary data, ${payload.data.length} bytes`;
  return new TextDecoder().decode(payload.data.subarray(0, PREVIEW_BYTES), { stream: true });
}
