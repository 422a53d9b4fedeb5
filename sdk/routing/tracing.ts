import {
  type Attributes,
  type Context,
  context,
  createTraceState,
  isSpanContextValid,
  type Span,
  SpanStatusCode,
  trace,
} from "@opentelemetry/api";

const API = Symbol.for("opentelemetry.js.api.1");
const TRACEPARENT = /^00-([\da-f]{32})-([\da-f]{16})-([\da-f]{2})$/;

/** True once the program has registered a tracer provider. Until then not even a no-op span is made. */
export function isTracing(): boolean {
  return (globalThis as { [API]?: { trace?: unknown } })[API]?.trace !== undefined;
}

/** The context that an event's metadata carries, in W3C form, or else the active one. */
export function contextOf({ traceparent = "", tracestate }: Record<string, string>): Context {
  const [, traceId, spanId = "", flags = ""] = TRACEPARENT.exec(traceparent) ?? [];
  if (!traceId) return context.active();
  const traceState = tracestate === undefined ? undefined : createTraceState(tracestate);
  const traceFlags = Number.parseInt(flags, 16);
  return trace.setSpanContext(context.active(), { traceId, spanId, traceFlags, traceState, isRemote: true });
}

/** The active span's context, or else the one in `metadata`. */
export function parentOf(metadata: Record<string, string>): Context {
  return trace.getActiveSpan() ? context.active() : contextOf(metadata);
}

export function writeContext(span: Span | undefined, metadata: Record<string, string>): void {
  const found = span?.spanContext();
  if (!found || !isSpanContextValid(found)) return;
  metadata.traceparent = `00-${found.traceId}-${found.spanId}-${found.traceFlags.toString(16).padStart(2, "0")}`;
  const state = found.traceState?.serialize();
  if (state) metadata.tracestate = state;
}

export function writeActiveContext(metadata: Record<string, string>): void {
  if (isTracing()) writeContext(trace.getActiveSpan(), metadata);
}

/** Runs `work` in a span, which fails when `work` throws or gives an error. */
export function inSpan<T>(
  name: string,
  attributes: Attributes,
  parent: Context,
  work: (span: Span) => T | Promise<T>,
): Promise<T> {
  return trace.getTracer("factline").startActiveSpan(name, { attributes }, parent, async (span) => {
    const fail = (error: unknown): void => {
      const { reason, name: kind } = Object(error) as { reason?: string; name?: string };
      span.setAttribute("error.type", String(reason ?? kind)).setStatus({ code: SpanStatusCode.ERROR });
    };
    try {
      const result = await work(span);
      if (result instanceof Error) fail(result);
      return result;
    } catch (error) {
      fail(error);
      throw error;
    } finally {
      span.end();
    }
  });
}
