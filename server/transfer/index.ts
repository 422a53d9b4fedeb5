import type { Context } from "../context.js";

export type Transfer = Record<never, never>;

export function createTransfer(_context: Context): Transfer {
  return {};
}
