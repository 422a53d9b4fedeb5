import type { NewEvent, RecordedEvent } from "../../../../sdk/gen/factline/v1/shared_pb.js";
import { parseJson, textOf } from "../payload-text.js";

// The SDK's own events, as sdk/processes/records.ts and sdk/scheduling store them. Any client may append events of
// these types, so nothing about their data is taken on trust.
export const INPUT = "factline.Input";
export const STEP = "factline.Step";
const TIMERS = ["factline.TimerFired", "factline.CommandDue"];

export const COMMAND_KEY = "factline.command";

type Fields = Record<string, unknown>;
type AnyEvent = NewEvent | RecordedEvent;

const fieldsOf = (value: unknown): Fields => (typeof value === "object" && value !== null ? (value as Fields) : {});
const stringOf = (value: unknown): string => (typeof value === "string" ? value : "");
const listOf = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);
const dataOf = (event: AnyEvent): Fields => fieldsOf(parseJson(textOf(event)));

/** `PROCESS:ID`, for an event in an instance's inbox or among its steps. */
export function instanceOf({ stream }: { stream: string }): string | undefined {
  return /^factline\.(?:inbox|process):(.+)$/s.exec(stream)?.[1];
}

/** The position of the event that an inbox entry points to. */
export function sourceOf(event: RecordedEvent): bigint | undefined {
  const position = event.type === INPUT ? dataOf(event).position : undefined;
  return typeof position === "number" && Number.isSafeInteger(position) && position > 0 ? BigInt(position) : undefined;
}

export interface Step {
  /** The version of the inbox entry that it answers. */
  input: number;
  running: boolean;
  commands: string[];
  /** Why a command was given up. */
  failure: string;
}

export function stepOf(event: RecordedEvent): Step | undefined {
  if (event.type !== STEP || !instanceOf(event)) return undefined;
  const { input, running, commands, failed } = dataOf(event);
  const { type, reason } = fieldsOf(failed);
  return {
    input: typeof input === "number" ? input : 0,
    running: running !== false,
    commands: listOf(commands).map((command) => stringOf(fieldsOf(command).type)),
    failure: failed ? `${stringOf(type)} failed: ${stringOf(reason)}` : "",
  };
}

/** For a timer or a scheduled command: what it sends, and the id of the step that set it, if a process did. */
export function timerOf(event: AnyEvent): { command: string; step: string } | undefined {
  if (!TIMERS.includes(event.type)) return undefined;
  const { command, token } = dataOf(event);
  return { command: stringOf(fieldsOf(command).type), step: stringOf(token) };
}

/** What a schedule is for: the command that it sends, or else the type that it appends. */
export function purposeOf(event: AnyEvent): string {
  return timerOf(event)?.command || event.type;
}
