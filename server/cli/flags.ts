import { readFileSync } from "node:fs";
import { InvalidArgumentError } from "commander";

/** Parses a flag that is a whole number. */
export function wholeNumber(least: number = 0, most: number = Number.MAX_SAFE_INTEGER): (text: string) => number {
  const range = ` from ${least}${most === Number.MAX_SAFE_INTEGER ? "" : ` to ${most}`}`;
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number${range}.`);
  };
}

/** Refuses the empty value that an unset shell variable leaves, which would silently select the default. */
export function notEmpty(text: string): string {
  if (text === "") throw new InvalidArgumentError("It must not be empty.");
  return text;
}

/** Gathers the values of a flag that may be repeated. */
export function repeated(text: string, earlier: string[] = []): string[] {
  return [...earlier, text];
}

/** A mistake on the command line, in one sentence. */
export class UsageError extends Error {
  override readonly name: string = "UsageError";
}

/** Reads the PEM file that `flag` names, if it names one. */
export function readPem(flag: string, path: string | undefined): Buffer | undefined {
  if (path === undefined) return undefined;
  // A key given in place of its path must not be repeated in a message.
  if (path.includes("-----")) throw new UsageError(`${flag} takes the path of a file, not its contents.`);
  let pem: Buffer;
  try {
    pem = readFileSync(path);
  } catch (error) {
    throw new UsageError(`Cannot read ${path} (${(error as NodeJS.ErrnoException).code}); check ${flag}.`);
  }
  if (!pem.includes("-----BEGIN ")) throw new UsageError(`${path} is not a PEM file; check ${flag}.`);
  return pem;
}

/** Reads the files of `--tls-cert` and `--tls-key`, which come together or not at all. */
export function readKeyPair(flags: { tlsCert?: string; tlsKey?: string }): { cert: Buffer; key: Buffer } | undefined {
  const [cert, key] = [readPem("--tls-cert", flags.tlsCert), readPem("--tls-key", flags.tlsKey)];
  if (cert && key) return { cert, key };
  if (cert || key) throw new UsageError("Give both --tls-cert and --tls-key, or neither.");
  return undefined;
}
