import { invalidField } from "../errors/fields.js";

export const DEFAULT_NAMESPACE = "default";

/** A namespace travels in a header, which carries only printable ASCII and loses spaces at its ends. */
export function checkNamespace(namespace: string, field: string): string {
  if (typeof namespace !== "string" || !/^[!-~](?:[ -~]{0,510}[!-~])?$/.test(namespace)) {
    throw invalidField(field, "must be 1 to 512 printable ASCII characters, with no space at either end");
  }
  return namespace;
}
