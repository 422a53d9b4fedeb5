/** The server cannot start, for a cause that the message gives in one sentence and the operator can mend. */
export class StartError extends Error {
  override readonly name: string = "StartError";
}
