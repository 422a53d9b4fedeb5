import { asMessage } from "../messages/message.js";
import type { Dispatch, Middleware } from "./dispatch-types.js";

/** Checks a command's fields and rules. It runs after all other middleware, unless you place it yourself. */
export const validation: Middleware = (dispatch, next) => {
  dispatch.command = asMessage(dispatch.command, "command").validated(dispatch) as Dispatch["command"];
  return next();
};
