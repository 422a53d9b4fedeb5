import type { VNode } from "preact";
import { useEffect, useLayoutEffect, useRef } from "preact/hooks";
import { hrefWith } from "../route.js";

const SETTLE = 200;

/** Text fields that write themselves into the address as one types. `fields` gives each parameter's label. */
export function Search({ params, fields }: { params: URLSearchParams; fields: Record<string, string> }): VNode {
  const form = useRef<HTMLFormElement>(null);
  const typing = useRef<number | undefined>(undefined);
  const inputs = (): HTMLInputElement[] => [...(form.current?.querySelectorAll("input") ?? [])];

  function apply(): void {
    clearTimeout(typing.current);
    typing.current = undefined;
    const values = Object.fromEntries(inputs().map(({ name, value }) => [name, value]));
    location.replace(hrefWith({ ...values, page: undefined }));
  }

  useLayoutEffect(() => {
    // While someone types, the fields are ahead of the address.
    if (typing.current === undefined) for (const input of inputs()) input.value = params.get(input.name) ?? "";
  }, [params]);
  useEffect(() => () => clearTimeout(typing.current), []);

  return (
    <form
      ref={form}
      class="search"
      onInput={() => {
        clearTimeout(typing.current);
        typing.current = setTimeout(apply, SETTLE);
      }}
      onSubmit={(event) => {
        event.preventDefault();
        apply();
      }}
    >
      {Object.entries(fields).map(([name, label]) => (
        <label key={name}>
          <span>{label}</span>
          <input type="search" name={name} autocomplete="off" spellcheck={false} />
        </label>
      ))}
    </form>
  );
}
