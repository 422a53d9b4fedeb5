export type { Server, ServerOptions, ServerTlsOptions } from "./options.js";
export { startServer } from "./server.js";
export { StartError } from "./start-error.js";
