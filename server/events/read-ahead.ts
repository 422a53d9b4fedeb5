import { setImmediate } from "node:timers/promises";
import { eventSize, type RecordedEvent } from "../storage/event.js";

/** Past this size a page is all that its reader may hold. */
const SMALL_PAGE = 256 * 1024;

/** Has the database fetch the next page while a small one is encoded and sent. */
export async function* readAhead<P extends { events: RecordedEvent[] }>(pages: AsyncIterator<P>): AsyncGenerator<P> {
  for (let page = await pages.next(); !page.done; ) {
    let next: Promise<IteratorResult<P>> | undefined;
    if (page.value.events.reduce((bytes, event) => bytes + eventSize(event), 0) <= SMALL_PAGE) {
      next = pages.next();
      // A reader that leaves never learns of the failure.
      next.catch(() => {});
      // The statement leaves only once this turn of the event loop is over.
      await setImmediate();
    }
    yield page.value;
    page = await (next ?? pages.next());
  }
}
