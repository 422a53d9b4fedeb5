import { aggregate, command, event, processManager, reactor, reject, router } from "factline";
import { z } from "zod";

const ticketId = z.string().min(1);

export const ReserveTicket = command("ReserveTicket", {
  ticketId,
  email: z.string(),
  /** How long the reservation holds, in milliseconds. */
  holdFor: z.number().positive().default(900_000),
});
export const PayTicket = command("PayTicket", { ticketId, amount: z.number().positive() });
export const IssueTicket = command("IssueTicket", { ticketId });
export const ExpireReservation = command("ExpireReservation", { ticketId });

export const TicketReserved = event(
  "TicketReserved",
  { expiresAt: z.date() },
  { from: ReserveTicket, drop: ["holdFor"] },
);
export const TicketPaid = event("TicketPaid", {}, { from: PayTicket });
export const TicketIssued = event("TicketIssued", { email: z.string() }, { from: IssueTicket });
export const ReservationExpired = event("ReservationExpired", {}, { from: ExpireReservation });

interface TicketState {
  status: "free" | "reserved" | "paid" | "issued";
  email: string;
}

export const Ticket = aggregate("ticket", {
  identity: "ticketId",
  initial: (): TicketState => ({ status: "free", email: "" }),
})
  .apply(TicketReserved, (_, { email }) => ({ status: "reserved", email }))
  .apply(TicketPaid, (state) => ({ ...state, status: "paid" }))
  .apply(TicketIssued, (state) => ({ ...state, status: "issued" }))
  .apply(ReservationExpired, () => ({ status: "free", email: "" }))
  .handle(ReserveTicket, ({ status }, reserve, { now }) =>
    status === "free"
      ? TicketReserved({ ...reserve, expiresAt: new Date(now.getTime() + reserve.holdFor) })
      : reject("taken"),
  )
  .handle(PayTicket, ({ status }, pay) => (status === "reserved" ? TicketPaid(pay) : reject("not_reserved")))
  .handle(IssueTicket, ({ status, email }, issue) =>
    status === "paid" ? TicketIssued({ ...issue, email }) : reject("not_paid"),
  )
  // A payment may come in the same instant as the timer. The ticket has the last word, and then does nothing.
  .handle(ExpireReservation, ({ status }, expire) => (status === "reserved" ? ReservationExpired(expire) : undefined));

const byTicket = (event: { ticketId: string }): string => event.ticketId;

export const Reservation = processManager("reservation", { initial: () => ({ paid: false }) })
  .start(TicketReserved, byTicket, (_, { ticketId, expiresAt }, { schedule }) => {
    schedule("expiry", ExpireReservation({ ticketId }), { at: expiresAt });
  })
  .on(TicketPaid, byTicket, (_, { ticketId }, { send, cancel }) => {
    cancel("expiry");
    send(IssueTicket({ ticketId }));
    return { paid: true };
  })
  .stop([TicketIssued, ReservationExpired], byTicket);

export type SendMail = (to: string, text: string) => unknown;

/** The whole app but its store. A mail that keeps failing parks its ticket, and the others go on. */
export function tickets(sendMail: SendMail) {
  const Mailer = reactor("mailer", {
    concurrency: 8,
    onFailure: ({ attempt }) => (attempt < 3 ? { retry: "1s" } : "park"),
  }).on(TicketIssued, ({ ticketId, email }) => sendMail(email, `Here is your ticket ${ticketId}.`));
  return { router: router().route(Ticket), processes: [Reservation], reactors: [Mailer] };
}
