import { channel } from "node:diagnostics_channel";
import type { Dispatch, Outcome } from "./dispatch-types.js";
import { inSpan, isTracing, parentOf, writeContext } from "./tracing.js";

const starts = channel("factline:dispatch:start");
const stops = channel("factline:dispatch:stop");
const errors = channel("factline:dispatch:error");

export function isObserved(): boolean {
  return starts.hasSubscribers || stops.hasSubscribers || errors.hasSubscribers || isTracing();
}

/** Reports one dispatch on the diagnostics channels, and as a span. */
export async function observe(dispatch: Dispatch, run: () => Promise<Outcome>): Promise<Outcome> {
  const { command, namespace, commandId, correlationId, causationId, metadata } = dispatch;
  const about = { command, namespace, commandId, correlationId, causationId };
  const began = performance.now();
  starts.publish(about);
  const attributes = {
    "factline.command": command.type,
    "factline.namespace": namespace,
    "factline.correlation_id": correlationId,
  };
  const outcome = await (isTracing()
    ? inSpan(`dispatch ${command.type}`, attributes, parentOf(metadata), (span) => {
        writeContext(span, metadata);
        return run();
      })
    : run());
  const duration = performance.now() - began;
  if (outcome.ok) stops.publish({ ...about, duration, result: outcome });
  else errors.publish({ ...about, duration, error: outcome });
  return outcome;
}
