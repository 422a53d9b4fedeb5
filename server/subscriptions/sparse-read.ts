import type { RecordedEvent } from "../storage/event.js";
import type { EventStorage } from "../storage/event-storage.js";

/** A read by position has no bound in bytes, so it takes this few. */
const AT_A_TIME = 32;

/** The events at ascending positions up to the head, in pages of bounded size. Erased ones are left out. */
export async function* readSparse(
  storage: EventStorage,
  namespace: string,
  positions: readonly number[],
): AsyncGenerator<RecordedEvent[]> {
  const wanted = new Set(positions);
  for (let index = 0; index < positions.length; ) {
    const few = positions.slice(index, index + AT_A_TIME);
    const low = few[0] as number;
    if (few.length < AT_A_TIME || (few.at(-1) as number) - low > 4 * AT_A_TIME) {
      yield await storage.readPositions(namespace, few);
      index += few.length;
      continue;
    }
    const range = { low, high: positions.at(-1) as number, backward: false, limit: 1000 };
    const { events, scanned } = await storage.readAll(namespace, [], range);
    yield events.filter(({ position }) => wanted.has(position));
    while ((positions[index] as number) <= scanned) index++;
  }
}
