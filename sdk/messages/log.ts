/** Where an app reports failures. A pino logger fits. */
export interface Logger {
  warn(fields: Record<string, unknown>, message: string): void;
  error(fields: Record<string, unknown>, message: string): void;
}

function write(level: string, { err, ...fields }: Record<string, unknown>, msg: string): void {
  const error = err instanceof Error ? (err.stack ?? err.message) : err === undefined ? undefined : String(err);
  console.error(JSON.stringify({ level, time: new Date(), msg, ...fields, error }));
}

/** JSON Lines on standard error. */
export const standardLogger: Logger = {
  warn: (fields, message) => write("warn", fields, message),
  error: (fields, message) => write("error", fields, message),
};
