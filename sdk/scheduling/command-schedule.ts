import type { NewSchedule, When } from "../client/schedule-messages.js";
import { invalidField } from "../errors/fields.js";
import type { Envelope } from "../messages/envelope.js";
import { FORMAT, type StoredCommand } from "./stored-command.js";

/** The type of the event that a scheduled command's firing appends. */
export const COMMAND_DUE = "factline.CommandDue";

export interface CommandDue {
  format: number;
  command: StoredCommand;
}

/** The subscription that runs an app's scheduled commands. Their ids and streams start with it and a colon. */
export function commandsName(app: string): string {
  return `factline.commands:${app}`;
}

/** `owner` is the stream of the aggregate that scheduled, or empty for the app itself. */
export function scheduleId(app: string, owner: string): string {
  return `${commandsName(app)}:${owner}`;
}

export function checkScheduleName(name: string): string {
  if (typeof name !== "string" || name === "") throw invalidField("name", "must be a string that is not empty");
  return name;
}

/** Each name has a stream, and so a key, of its own: a command that keeps failing holds up no other. */
export function toSchedule(
  id: string,
  name: string,
  { type, data }: StoredCommand,
  when: When,
  { correlationId, causationId, metadata }: Envelope,
): NewSchedule {
  const due: CommandDue = { format: FORMAT, command: { type, data } };
  const event = { type: COMMAND_DUE, data: due, correlationId, causationId, metadata };
  return { ...when, id, name: checkScheduleName(name), stream: `${id}:${name}`, event, replace: true };
}

/** What a handler asked for, by name: a command to schedule, or `undefined` to cancel. The last word counts. */
export type TimerChanges = Map<string, { command: StoredCommand; when: When } | undefined>;
