import type { Database, Sql } from "./database.js";

/** In milliseconds: the pause between two checks of the connection, and how long one may take. */
const CHECK = { every: 2000, within: 3000 };

/** No schema can have this name, so nobody notifies on it. */
const CHECK_CHANNEL = "factline check";

export interface Listener {
  readonly listening: boolean;
  close(): Promise<void>;
}

/** Listens on a connection of its own. That only receives, so it has to be asked whether it is still there. */
export async function listen(
  database: Database,
  channel: string,
  receive: (payload: string) => void,
): Promise<Listener> {
  let sql: Sql | undefined;
  let listening = false;
  let closed = false;
  let timer: NodeJS.Timeout | undefined;

  function open(): Promise<unknown> {
    const own = database.openPool({ max: 1 });
    const setListening = (value: boolean) => (): void => {
      if (sql === own) listening = value;
    };
    sql = own;
    return own.listen(channel, receive, setListening(true), setListening(false));
  }

  async function drop(): Promise<void> {
    const old = sql;
    sql = undefined;
    listening = false;
    await old?.end({ timeout: 0 });
  }

  async function check(): Promise<void> {
    // LISTEN and UNLISTEN are the only statements that the driver sends on this connection.
    const asking = sql ? sql.listen(CHECK_CHANNEL, () => {}).then(({ unlisten }) => unlisten()) : open();
    const answered = await new Promise<boolean>((resolve) => {
      timer = setTimeout(resolve, CHECK.within, false);
      asking.then(
        () => resolve(true),
        () => resolve(false),
      );
    });
    clearTimeout(timer);
    if (!answered) await drop();
    if (!closed) timer = setTimeout(check, CHECK.every);
  }

  await check();
  return {
    get listening(): boolean {
      return listening;
    },
    close(): Promise<void> {
      closed = true;
      clearTimeout(timer);
      return drop();
    },
  };
}
