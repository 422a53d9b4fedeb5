import cliProgress from "cli-progress";

/** Runs `work` under a bar on standard error, if that is a terminal. `work` reports the share done, from 0 to 1. */
export async function withProgress<T>(
  label: string,
  work: (report: (share: number) => void) => Promise<T>,
): Promise<T> {
  const bar = new cliProgress.SingleBar({
    format: `${label} [{bar}] {percentage}%  {duration_formatted}`,
    stream: process.stderr,
    clearOnComplete: true,
    // These two leave the terminal's settings and the signals alone, so Ctrl-C has nothing to undo.
    linewrap: true,
    gracefulExit: false,
  });
  bar.start(1000, 0);
  try {
    return await work((share) => bar.update(Math.floor(share * 1000)));
  } finally {
    bar.stop();
  }
}
