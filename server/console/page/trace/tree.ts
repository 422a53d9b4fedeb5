import type { PendingSchedule } from "../../../../sdk/gen/factline/v1/schedules_pb.js";
import type { RecordedEvent } from "../../../../sdk/gen/factline/v1/shared_pb.js";
import { fromNow, millisOf } from "../format.js";
import type { Parked } from "../parked.js";
import { causeOf, type Gathered } from "./gather.js";
import { COMMAND_KEY, INPUT, instanceOf, purposeOf, type Step, stepOf, timerOf } from "./records.js";

export type Kind = "command" | "cause" | "event" | "inbox" | "process" | "timer" | "pending";

export interface TraceNode {
  key: string;
  kind: Kind;
  title: string;
  detail: string;
  /** When it was recorded; for a pending timer, when it is due. */
  time: number;
  event?: RecordedEvent;
  schedule?: PendingSchedule;
  step?: Step;
  parked: Parked[];
  children: TraceNode[];
}

export interface TraceRow {
  node: TraceNode;
  parent: TraceNode | undefined;
  /** For each level down to the node's own, whether a later sibling follows there. */
  rails: boolean[];
}

function describe(event: RecordedEvent): Pick<TraceNode, "kind" | "title" | "detail" | "step"> {
  const [process, ...id] = instanceOf(event)?.split(":") ?? [];
  const instance = `${process} ${id.join(":")}`;
  const step = stepOf(event);
  if (step) {
    const sends = step.commands.length > 0 && `sends ${step.commands.join(", ")}`;
    const deeds = [step.failure, sends, !step.running && "ends"].filter(Boolean).join(", ");
    return { kind: "process", title: instance, detail: deeds || (event.version === 1n ? "starts" : "goes on"), step };
  }
  if (event.type === INPUT && process) return { kind: "inbox", title: instance, detail: "put in its inbox" };
  const name = event.metadata["factline.schedule-name"];
  const timer = timerOf(event);
  if (timer) return { kind: "timer", title: name || event.type, detail: `fires ${timer.command}` };
  return {
    kind: "factline.schedule-id" in event.metadata ? "timer" : "event",
    title: event.type,
    detail: event.stream,
  };
}

/**
 * Arranges a trace by causation id. All that a process does about an event names that event as its cause, so its
 * commands and timers are moved under the step that lists them. A parent always comes earlier, which rules out cycles.
 */
export function growTree({ focus, events, pending, parked }: Gathered): TraceNode[] {
  const roots: TraceNode[] = [];
  const placed = new Map<string, TraceNode>();
  const stepsByCause = new Map<string, TraceNode[]>();
  const parkedAt = Map.groupBy(parked, ({ position }) => position);
  const answered = new Set(events.map((event) => `${stepOf(event)?.input} ${instanceOf(event)}`));

  /** A cause that is no event here is a command, or lies out of reach. It gets a node, to hold its effects together. */
  function outsideCause(
    { causationId, metadata }: Pick<RecordedEvent, "causationId" | "metadata">,
    time: number,
  ): TraceNode {
    const command = metadata[COMMAND_KEY];
    const look = command
      ? ({ kind: "command", title: command, detail: "" } as const)
      : ({ kind: "cause", title: causationId, detail: "not an event in this trace" } as const);
    const node: TraceNode = { key: `cause ${causationId}`, ...look, time, parked: [], children: [] };
    placed.set(causeOf({ causationId }), node);
    roots.push(node);
    return node;
  }

  function parentOf(event: RecordedEvent, time: number): TraceNode | undefined {
    const cause = causeOf(event);
    // Some clients mark the first event of a conversation by making it its own cause.
    if (cause === "" || cause === event.id) return undefined;
    const command = event.metadata[COMMAND_KEY] ?? "";
    const sender = stepsByCause.get(cause)?.findLast(({ step }) => step?.commands.includes(command));
    return placed.get(timerOf(event)?.step ?? "") ?? sender ?? placed.get(cause) ?? outsideCause(event, time);
  }

  for (const event of events) {
    const time = millisOf(event.recordedAt);
    const held = parkedAt.get(event.position) ?? [];
    const node: TraceNode = { key: event.id, ...describe(event), time, event, parked: held, children: [] };
    // An inbox entry that a step has answered tells nothing that the step does not.
    const plumbing = node.kind === "inbox" && answered.has(`${event.version} ${instanceOf(event)}`);
    if (plumbing && held.length === 0 && event.id !== focus.id) continue;
    (parentOf(event, time)?.children ?? roots).push(node);
    placed.set(event.id, node);
    if (node.step) stepsByCause.set(causeOf(event), [...(stepsByCause.get(causeOf(event)) ?? []), node]);
  }

  for (const schedule of pending) {
    const { id, name, event, nextAt, paused } = schedule;
    if (!event) continue;
    const parent = placed.get(timerOf(event)?.step ?? "") ?? placed.get(causeOf(event));
    (parent?.children ?? roots).push({
      key: JSON.stringify([id, name]),
      kind: "pending",
      title: name || id,
      detail: `${purposeOf(event)} ${paused ? "is paused" : `is due ${fromNow(nextAt)}`}`,
      time: millisOf(nextAt),
      schedule,
      parked: [],
      children: [],
    });
  }
  return roots;
}

/** Deeper levels share the last indent, so that a long chain stays readable. */
const DEEPEST = 14;

export function toRows(
  nodes: TraceNode[],
  parent?: TraceNode,
  above: boolean[] = [],
  rows: TraceRow[] = [],
): TraceRow[] {
  for (const node of nodes) {
    const rails = parent ? [...above.slice(0, DEEPEST - 1), node !== nodes.at(-1)] : [];
    rows.push({ node, parent, rails });
    toRows(node.children, node, rails, rows);
  }
  return rows;
}
