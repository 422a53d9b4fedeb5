import type { Action } from "../aggregates/model.js";
import { DispatchError, Rejection } from "../messages/dispatch-error.js";
import type { Data } from "../messages/fields.js";
import { isDatabaseTrouble, type TransactionOptions, transactions } from "../projections/transaction.js";
import type { ActionContext } from "./resource-types.js";

/** The user's change and the append, such that the change commits only after the events are stored. */
export function toAction(
  options: TransactionOptions,
  run: (command: Data, context: ActionContext<unknown>) => unknown,
): Action {
  const transact = transactions(options);
  return ({ command, events, state }, append) =>
    transact(async (sql, timed) => {
      await timed(async () => {
        const answer = await run(command, { sql, events, state });
        if (answer instanceof Rejection || answer instanceof Error) throw answer;
        // Whatever could refuse the commit must do so now, while nothing is stored.
        await sql`set constraints all immediate`;
      });
      if (!(await append())) await sql.rollback();
    }).catch((error) => {
      if (!isDatabaseTrouble(error)) throw error;
      throw new DispatchError("action_failed", `The action's transaction failed: ${error.message}`, {
        transient: true,
        cause: error,
      });
    });
}
