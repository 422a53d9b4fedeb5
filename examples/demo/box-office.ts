import { setTimeout as sleep } from "node:timers/promises";
import type { App, Routed, Store } from "factline";
import { PayTicket, ReserveTicket, type SendMail } from "../tickets/tickets.js";

type BoxOffice = Pick<App<Routed<"ReserveTicket" | "PayTicket">>, "dispatch" | "tryDispatch">;

const FULL_MAILBOX = "full-mailbox@example.com";
/** The first order, and one in so many after it, is mailed to the full mailbox. */
const FAILING_EVERY = 500;
/** The mailer parks a key after this many attempts. */
const FAILURES = 3;
const MOST_OPEN_ORDERS = 100;

/** A full mailbox refuses a mail until its key is parked, and takes it when someone retries. */
export function flakyMail(): SendMail {
  const refusals = new Map<string, number>();
  return async (to, text) => {
    await sleep(20 + Math.random() * 60);
    if (to !== FULL_MAILBOX) return;
    const refused = refusals.get(text) ?? 0;
    if (refused === FAILURES) return void refusals.delete(text);
    refusals.set(text, refused + 1);
    throw new Error(`552 The mailbox of ${to} is full.`);
  };
}

export async function setUpHousekeeping(store: Store): Promise<void> {
  const stream = "box-office";
  await store.schedules.create([
    { id: stream, name: "count", cron: "*/30 * * * * *", stream, event: { type: "SeatCountDue" } },
    {
      id: stream,
      name: "report",
      cron: "0 9 * * MON-FRI",
      timeZone: "Europe/Paris",
      stream,
      event: { type: "SalesReportDue" },
    },
  ]);
}

/** One conversation: seats are reserved, and those that are not paid for expire by their timers. */
async function order(app: BoxOffice, number: number, signal: AbortSignal): Promise<void> {
  const fails = number % FAILING_EVERY === 1;
  const email = fails ? FULL_MAILBOX : `guest-${number}@example.com`;
  const options = { correlationId: `order-${number}` };
  const seats = (number % 4 === 1 ? ["A", "B"] : ["A"]).map((seat) => `${number}${seat}`);
  const holdFor = number % 50 === 0 ? 900_000 : 3500;
  for (const ticketId of seats) await app.dispatch(ReserveTicket({ ticketId, email, holdFor }), options);
  if (number % 5 === 0) return;
  await sleep(800 + Math.random() * 1000);
  if (signal.aborted) return;
  // On a slow machine the timer may win, and the payment is then rightly refused.
  await app.tryDispatch(PayTicket({ ticketId: `${number}A`, amount: 25 + 5 * (number % 8) }), options);
}

/** Starts about four orders a second, in waves, until `signal` aborts. */
export async function sellTickets(app: BoxOffice, signal: AbortSignal): Promise<void> {
  const open = new Set<Promise<unknown>>();
  for (let number = 1; !signal.aborted; number++) {
    const running: Promise<unknown> = order(app, number, signal)
      .catch((error) => signal.aborted || console.error(`Order ${number} failed: ${error}`))
      .finally(() => open.delete(running));
    open.add(running);
    if (open.size >= MOST_OPEN_ORDERS) await Promise.race(open);
    await sleep(250 + 120 * Math.sin(Date.now() / 4000));
  }
  await Promise.all(open);
}
