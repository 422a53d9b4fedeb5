// A load generator: a process of its own for each contender, so that none inherits another's heap or async hooks.
import type { Contender, Setting, Target } from "./contenders/contender.js";
import { CONTENDERS, type ContenderName } from "./contenders/index.js";
import { type Loads, loadsOf } from "./loads.js";

export interface Order {
  contender: ContenderName;
  target: Target;
  setting: Setting;
  load: keyof Loads;
  options: unknown;
}

let open: { label: string; store: Contender } | undefined;

process.on("message", async ({ contender, target, setting, load, options }: Order) => {
  if (open?.label !== setting.label) {
    await open?.store.close();
    open = { label: setting.label, store: await (await CONTENDERS[contender]()).open(target, setting) };
  }
  process.send?.({ result: await loadsOf(open.store, target)[load](options as never) });
});

process.on("disconnect", () => process.exit());
