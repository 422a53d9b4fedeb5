import { once } from "node:events";
import { connect, createApp } from "factline";
import { Deposit, Withdraw } from "../../../examples/bank/account.js";
import { bank } from "../../../examples/bank/bank.js";

const store = connect();
const app = createApp({ ...bank, store, background: false, defaults: { timeout: "80s" } });
await app.start();
console.log("ready");
await once(process.stdin.resume(), "end");

const changes = [0, 0, 0, 0, 0];
let sent = 0;
async function work() {
  while (sent < 1000) {
    const n = sent++;
    const [account, amount, out] = [(n * 7 + (n >> 3)) % 5, 1 + ((n * 37) % 4000), n % 2 === 1];
    const command = (out ? Withdraw : Deposit)({ accountId: `${account}`, amount });
    let outcome = await app.tryDispatch(command);
    while (!outcome.ok && outcome.reason === "conflict") outcome = await app.tryDispatch(command);
    if (outcome.ok) changes[account] += out ? -amount : amount;
    else if (outcome.reason !== "insufficient_funds") throw outcome;
  }
}
await Promise.all(Array.from({ length: 10 }, work));
console.log(JSON.stringify(changes));
await app.stop();
await store.close();
