import type { Condition } from "../client/append.js";
import type { RecordedEvent } from "../client/events.js";
import type { Store } from "../client/store.js";
import { FactlineError } from "../errors/factline-error.js";
import { invalidField } from "../errors/fields.js";
import { type Data, isRecord } from "../messages/fields.js";
import { fold } from "./deliberation.js";
import type { Model } from "./model.js";

/** A state, and how far into its stream it goes. */
export interface Instance {
  model: Model;
  stream: string;
  state: unknown;
  version: number;
  /** The version of the last snapshot that this process knows of. */
  snapshotted: number;
  /** When it counts as no longer cached, by the app's clock. */
  idleAt: number;
  /** For a decision: what an append must meet for this state to be current still. */
  condition?: Condition;
}

/** Which of an instance's events count. Parts combine. */
export interface AsOf {
  /** Those up to this version. */
  version?: number;
  /** Those that were recorded by this time: what was known then. */
  recordedAt?: Date;
  /** Those that were effective by this time, in the order of their effective times: what held then. */
  effectiveAt?: Date;
}

const NO_COMMAND: Data = Object.freeze({});

function blank(model: Model, stream: string): Instance {
  return { model, stream, state: model.initial(), version: 0, snapshotted: 0, idleAt: Number.POSITIVE_INFINITY };
}

/** Applies the events that the instance has not seen, in place. */
export async function catchUp(store: Store, instance: Instance, upTo?: number, signal?: AbortSignal): Promise<void> {
  const limit = upTo === undefined ? undefined : upTo - instance.version;
  for await (const event of store.read(instance.stream, { from: instance.version + 1, limit, signal })) {
    instance.state = fold(instance.state, instance.model.reader.read(event), NO_COMMAND);
    instance.version = event.version;
  }
}

export interface LoadSettings {
  snapshots: boolean;
  upTo?: number | undefined;
  signal?: AbortSignal | undefined;
}

/** From the snapshot if there is a usable one, and otherwise from the first event. */
export async function loadInstance(
  store: Store,
  model: Model,
  stream: string,
  { snapshots, upTo, signal }: LoadSettings,
): Promise<Instance> {
  const schemaVersion = model.snapshots?.schemaVersion ?? 1;
  const snapshot = snapshots ? await store.snapshots.read(stream, model.kind, { schemaVersion, signal }) : undefined;
  if (snapshot && isRecord(snapshot.data) && "state" in snapshot.data && snapshot.version <= (upTo ?? Infinity)) {
    const { version } = snapshot;
    const instance = { ...blank(model, stream), state: snapshot.data.state, version, snapshotted: version };
    try {
      await catchUp(store, instance, upTo, signal);
      return instance;
    } catch (error) {
      // An `apply` that throws may have met a state of another shape. A replay tells.
      if (error instanceof FactlineError) throw error;
    }
  }
  const instance = blank(model, stream);
  await catchUp(store, instance, upTo, signal);
  return instance;
}

export function recordSnapshot(store: Store, { model, stream, state, version }: Instance): Promise<void> {
  const schemaVersion = model.snapshots?.schemaVersion ?? 1;
  return store.snapshots.record({ stream, kind: model.kind, version, schemaVersion, data: { state } });
}

/** A decision's state, from the tagged events up to the position `upTo`. */
export async function loadTagged(
  store: Store,
  model: Model,
  stream: string,
  command: Data,
  upTo: number = Number.POSITIVE_INFINITY,
): Promise<Instance> {
  const tags = model.tags?.(command) ?? [];
  if (tags.length === 0) throw invalidField("tags", "must give at least one tag");
  const filter = tags.map((tag) => ({ tags: [tag], types: model.reader.types }));
  const instance = blank(model, stream);
  const events = store.readAll({ filter });
  for await (const event of events) {
    if (event.position > upTo) break;
    instance.state = fold(instance.state, model.reader.read(event), command);
  }
  instance.condition = { filter, after: events.position };
  return instance;
}

/** A state at a time. Snapshots are of no use here: they know neither time of the events in them. */
export async function loadAtTime(
  store: Store,
  model: Model,
  stream: string,
  { version, recordedAt, effectiveAt }: AsOf,
  signal: AbortSignal | undefined,
): Promise<Instance> {
  for (const [field, time] of Object.entries({ recordedAt, effectiveAt })) {
    if (time !== undefined && !(time instanceof Date && time.getTime() === +time)) {
      throw invalidField(field, "must be a valid Date");
    }
  }
  const instance = blank(model, stream);
  const take = (event: RecordedEvent): void => {
    instance.state = fold(instance.state, model.reader.read(event), NO_COMMAND);
    instance.version = Math.max(instance.version, event.version);
  };
  const effective: RecordedEvent[] = [];
  for await (const event of store.read(stream, { limit: version, signal })) {
    if (recordedAt && event.recordedAt > recordedAt) break;
    if (!effectiveAt) take(event);
    else if (event.effectiveAt <= effectiveAt) effective.push(event);
  }
  for (const event of effective.sort((a, b) => +a.effectiveAt - +b.effectiveAt)) take(event);
  return instance;
}
