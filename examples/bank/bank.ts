import { router } from "factline";
import { Account } from "./account.js";
import { MoveMoney, Transfer } from "./transfer.js";

/** The whole app but its store. */
export const bank = { router: router().route(Account).route(Transfer), processes: [MoveMoney] };
