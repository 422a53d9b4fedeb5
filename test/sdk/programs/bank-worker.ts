import { connect, createApp } from "factline";
import { bank } from "../../../examples/bank/bank.js";

await createApp({ ...bank, store: connect() }).start();
console.log("started");
