import type { RecordedEvent } from "../client/events.js";
import { quote } from "../errors/fields.js";
import { DispatchError } from "./dispatch-error.js";
import type { EventSpec, UpcastContext } from "./event.js";
import { checkFields, type Data, describeIssues, fillDefaults, type Issues, isRecord } from "./fields.js";
import { runLeniently } from "./foreign.js";

/** The metadata entry with an event's version. Absent: 1. */
export const VERSION_KEY = "factline.version";
/** Present when the SDK validated the event before storing it. History is not judged again by today's schemas. */
export const CHECKED_KEY = "factline.checked";

/** A stored type and version, and the way from there to the definition that was asked for. */
interface Way<T> {
  stored: EventSpec;
  steps: EventSpec["upcasts"];
  type: string;
  target: T;
}

export interface Read<T> {
  type: string;
  data: Data;
  target: T;
}

/** Reads stored events as the given definitions, each of which comes with a target such as its handler. */
export class EventReader<T> {
  readonly #ways = new Map<string, Map<number, Way<T>>>();

  /** With `newest`, an old definition in the list gives way to one that upcasts it. Otherwise it stands. */
  constructor(entries: readonly (readonly [EventSpec, T])[], newest: boolean = false) {
    const add = (way: Way<T>): void => {
      const versions = this.#ways.get(way.stored.type) ?? new Map<number, Way<T>>();
      this.#ways.set(way.stored.type, versions);
      const longerBy = way.steps.length - (versions.get(way.stored.version)?.steps.length ?? way.steps.length);
      if (newest ? longerBy >= 0 : longerBy <= 0) versions.set(way.stored.version, way);
      for (const step of way.stored.upcasts) add({ ...way, stored: step.from, steps: [step, ...way.steps] });
    };
    for (const [spec, target] of entries) add({ stored: spec, steps: [], type: spec.type, target });
  }

  /** The stored types that it reads. */
  get types(): string[] {
    return [...this.#ways.keys()].sort();
  }

  knows({ type, version }: EventSpec): boolean {
    return this.#ways.get(type)?.has(version) ?? false;
  }

  /** Gives `undefined` for an unknown type. Throws for a known type that cannot be read, rather than lose a fact. */
  read(event: RecordedEvent): Read<T> | undefined {
    const versions = this.#ways.get(event.type);
    if (!versions) return undefined;
    const version = event.metadata[VERSION_KEY] ?? 1;
    const way = versions.get(Number(version));
    if (!way) throw unreadable(event, `Nothing here reads its version, ${quote(String(version))}; add an upcaster.`);
    if (event.metadata[CHECKED_KEY] !== undefined && isRecord(event.data)) {
      return follow(way, fillDefaults(way.stored.fields, event.data), event);
    }
    const parsed = checkFields(way.stored.fields, event.data ?? {}, runLeniently);
    if (parsed.issues) throw unreadable(event, describeIssues(parsed.issues), parsed.issues);
    return follow(way, parsed.data, event);
  }

  /** The same for an event that is about to be stored. */
  readNew(spec: EventSpec, data: Data, context: UpcastContext): Read<T> | undefined {
    const versions = this.#ways.get(spec.type);
    if (!versions) return undefined;
    const way = versions.get(spec.version);
    if (way) return follow(way, data, context);
    throw new DispatchError("invalid_event", `Version ${spec.version} of ${spec.type} could not be read back.`);
  }
}

function follow<T>({ steps, type, target }: Way<T>, stored: Data, { metadata }: UpcastContext): Read<T> {
  let data = stored;
  for (const { convert } of steps) data = convert(data, { metadata });
  return { type, data, target };
}

function unreadable({ type, stream, version }: RecordedEvent, why: string, issues?: Issues): DispatchError {
  const message = `The ${type} at version ${version} of ${quote(stream)} cannot be read. ${why}`;
  return new DispatchError("unreadable_event", message, { issues, details: { stream } });
}
