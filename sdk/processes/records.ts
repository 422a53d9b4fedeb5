import { createHash } from "node:crypto";
import { inboxName } from "../routing/consistency.js";
import type { StoredCommand } from "../scheduling/stored-command.js";

/** The types of a process's own events. Their data are stored formats. */
export const INPUT = "factline.Input";
export const TIMER_FIRED = "factline.TimerFired";
export const STEP = "factline.Step";

/** In an inbox: points to an event. It holds no copy, so that deleting a stream erases its payloads. */
export interface Input {
  format: number;
  id: string;
  stream: string;
  version: number;
  position: number;
  type: string;
}

/** A timer has fired. It counts only if the instance still has a timer with that name and token. */
export interface TimerFired {
  format: number;
  id: string;
  name: string;
  token: string;
  repeats: boolean;
  command: StoredCommand;
}

export interface Outgoing extends StoredCommand {
  commandId: string;
  dueAt?: Date;
}

/** In an instance's stream: all of the instance after one step. Only the last is ever read. */
export interface Step {
  format: number;
  id: string;
  /** The version of the inbox entry that caused the step. */
  input: number;
  running: boolean;
  /** Absent once stopped. */
  state?: unknown;
  stateVersion: number;
  /** The token of each pending timer. */
  timers: [name: string, token: string][];
  /** What is to be sent, in order, before the next entry is looked at. */
  commands: Outgoing[];
  /** The command whose failure the policy answered with this step. */
  failed?: { commandId: string; type: string; reason: string };
}

/** An id as part of a stream's name. One that cannot be is hashed, since refusing it would hold up every instance. */
function nameable(id: string): string {
  const fit = id.length <= 100 && id.isWellFormed() && !id.includes("\0") && !id.startsWith("#");
  return fit ? id : `#${createHash("sha256").update(JSON.stringify(id)).digest("hex")}`;
}

export function inboxOf(process: string, id: string): string {
  return `${inboxName(process)}:${nameable(id)}`;
}

/** What stands before the id in the streams that a process's timers fire into. */
export function timersPrefix(process: string): string {
  return `factline.timers:${process}:`;
}

/** Not the inbox: a firing must queue behind the earlier events that are still on their way there. */
export function timersOf(process: string, id: string): string {
  return timersPrefix(process) + nameable(id);
}

/** The stream of an instance's steps, and the id of its timers. */
export function streamOf(process: string, id: string): string {
  return `factline.process:${process}:${nameable(id)}`;
}
