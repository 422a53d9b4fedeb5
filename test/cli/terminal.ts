/** Node's arguments for a process that takes its output for a terminal without colours. */
export const AS_TERMINAL = [
  "--import",
  `data:text/javascript,for (const s of [process.stdout, process.stderr])
    Object.assign(s, { isTTY: true, hasColors: () => false })`,
];
