import { FactlineError } from "../../../sdk/errors/factline-error.js";
import { StartError } from "../../start-error.js";

interface Failure {
  name?: string;
  code?: string;
  message?: string;
}

/**
 * The SQLSTATEs that say "not now" and not "never": connection trouble, a read-only database, refused logins,
 * rollbacks, exhausted resources, locks, shutdowns and I/O errors.
 */
const PASSING_STATES = /^(08|25006|28|3D000|40|53|55|57|58)/;

/** Mistakes in a statement or its values, as the driver names them. */
const DRIVER_FAULTS = /^(UNDEFINED_VALUE|NUL_CHARACTER|MAX_PARAMETERS_EXCEEDED|UNSAFE_TRANSACTION|ERR_)/;

const CAUSES: Record<string, string> = {
  "25006": "is read-only",
  "53100": "has run out of disk space",
  "53300": "has no free connection",
  "57014": "did not answer in time",
  QUERY_TIMEOUT: "did not answer in time",
  CONNECTION_DESTROYED: "did not answer in time, or has no primary",
};

/** Turns a failure of the database or the way to it into `STORAGE_UNAVAILABLE`. Others are bugs, and stay as they are. */
export function asStorageError(error: unknown): unknown {
  const { name, code } = error as Failure;
  if (typeof code !== "string") return error;
  if (name === "PostgresError" ? !PASSING_STATES.test(code) : DRIVER_FAULTS.test(code)) return error;
  const message = `The database ${CAUSES[code] ?? `is unavailable (${code})`}. Try again; repeat a write with the same ids.`;
  return new FactlineError("STORAGE_UNAVAILABLE", message, {}, { cause: error });
}

/** For a commit that the primary has and the synchronous standby may lack. */
export function unreplicated(): FactlineError {
  const message = "The database's standby did not confirm a commit. Try again; repeat a write with the same ids.";
  return new FactlineError("STORAGE_UNAVAILABLE", message);
}

/** One sentence for a failure to connect or migrate. It never repeats the URL, which may hold a password. */
export function explainStartFailure(error: unknown): StartError {
  if (error instanceof StartError) return error;
  if (error instanceof FactlineError && error.cause) return explainStartFailure(error.cause);
  const { name, code, message } = error as Failure;
  if (error instanceof URIError || code === "ERR_INVALID_URL") {
    return new StartError("The database URL is malformed; percent-encode any special character in its password.");
  }
  if (code === "28P01") return new StartError("Postgres refused the user name or password; check the database URL.");
  // The driver's word for a host that it reached and turned down.
  if (code === "CONNECTION_DESTROYED") {
    return new StartError("Postgres is a standby, or has stopped answering; the database URL must name the primary.");
  }
  if (name === "PostgresError") return new StartError(`Postgres refused to serve Factline: ${message}.`);
  return new StartError(`Cannot reach Postgres (${code ?? message}); check the database URL and that it is running.`);
}
