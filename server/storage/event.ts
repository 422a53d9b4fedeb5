export const JSON_CONTENT_TYPE = "application/json";

/** The type of the one event that an erased stream keeps. */
export const DELETED_TYPE = "$deleted";

/** Times are whole milliseconds since 1970 throughout the server. An absent id is the empty string. */
export interface NewEvent {
  /** A UUID in lower case. */
  id: string;
  type: string;
  data: Uint8Array;
  contentType: string;
  metadata: Record<string, string>;
  correlationId: string;
  causationId: string;
  tags: string[];
  effectiveAt: number | undefined;
}

export interface RecordedEvent extends NewEvent {
  effectiveAt: number;
  stream: string;
  version: number;
  position: number;
  recordedAt: number;
}

export function record(
  event: NewEvent,
  stream: string,
  version: number,
  position: number,
  recordedAt: number,
): RecordedEvent {
  return {
    id: event.id,
    type: event.type,
    data: event.data,
    contentType: event.contentType,
    metadata: event.metadata,
    correlationId: event.correlationId,
    causationId: event.causationId,
    tags: event.tags,
    effectiveAt: event.effectiveAt ?? recordedAt,
    stream,
    version,
    position,
    recordedAt,
  };
}

/** Never less than the event's size on the wire: a UTF-16 unit takes at most three bytes of UTF-8. */
export function eventSize(event: NewEvent & { stream?: string }): number {
  let units = event.type.length + event.contentType.length + event.correlationId.length + event.causationId.length;
  units += event.stream?.length ?? 0;
  for (const tag of event.tags) units += tag.length + 1;
  for (const key in event.metadata) units += key.length + (event.metadata[key] as string).length + 4;
  return 128 + event.data.length + units * 3;
}
