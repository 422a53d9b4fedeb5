import type { Logger } from "pino";
import { FactlineError } from "../../sdk/errors/factline-error.js";
import { describeFailure } from "../context.js";

/** What a client may be told. Anything unforeseen is logged here and leaves as `INTERNAL`. */
export function toPublicError(error: unknown, logger: Logger): FactlineError {
  if (error instanceof FactlineError) return error;
  logger.error(describeFailure(error), "a call failed unexpectedly");
  return new FactlineError("INTERNAL", "The server failed unexpectedly, and its log says how. Please report this.");
}
