import { cpSync, mkdirSync, readFileSync, statSync } from "node:fs";
import { basename, join } from "node:path";
import { copySource, ORDINARY_USER, ROOT, run, userEnv } from "./shell.js";

const lines = (name) =>
  readFileSync(join(ROOT, name), "utf8")
    .replaceAll("\\\n", " ")
    .split("\n")
    .filter((line) => line.trim() && !line.startsWith("#"));

/** The image's user, who need not exist here. An ordinary user who does stands in. */
const IMAGE_USER = "1000:1000";

interface Stage {
  root: string;
  cwd: string;
  env: Record<string, string>;
  user?: { uid: number; gid: number };
  volume?: string;
  ports?: number[];
  healthCheck?: string[];
  entrypoint?: string[];
  cmd?: string[];
}

function makeContext(folder) {
  const [first, ...rest] = lines(".dockerignore");
  if (first !== "*" || !rest.every((line) => /^![\w.-]+$/.test(line))) throw new Error("Not a list of names to keep.");
  copySource(folder, (path) => rest.includes(`!${path.split("/")[0]}`));
}

function copy(sources, target, intoFolder) {
  for (const source of sources) {
    const to = intoFolder && !statSync(source).isDirectory() ? join(target, basename(source)) : target;
    cpSync(source, to, { recursive: true, verbatimSymlinks: true });
  }
}

/**
 * Carries out the Dockerfile without an engine. Each stage gets a folder, and every absolute path in an instruction
 * is moved into it. The host with `nodeBin` first on its PATH stands in for the base image.
 */
export async function buildImage(folder, nodeBin) {
  const context = join(folder, "context");
  makeContext(context);
  const stages = new Map();
  let stage: Stage;
  const moved = (text) => text.replace(/(?<=^|[\s="])\//g, `${stage.root}/`);
  const { uid, gid } = ORDINARY_USER;

  const instructions = {
    FROM(text) {
      const [, name = "final"] = /^node:24-\S+(?: AS (\w+))?$/.exec(text);
      const root = join(folder, name);
      mkdirSync(join(root, "usr/local/bin"), { recursive: true });
      stage = { root, cwd: root, env: { PATH: `${root}/usr/local/bin:${nodeBin}:${userEnv().PATH}` } };
      stages.set(name, stage);
    },
    WORKDIR(text) {
      stage.cwd = moved(text);
      mkdirSync(stage.cwd, { recursive: true });
    },
    COPY(text) {
      const [, from, paths] = /^(?:--from=(\w+) )?(.*)$/.exec(text);
      const [target, ...sources] = paths.split(/\s+/).reverse();
      const origin = from ? stages.get(from).root : context;
      const found = sources.map((source) => join(origin, source));
      copy(found, join(target.startsWith("/") ? stage.root : stage.cwd, target), target.endsWith("/"));
    },
    RUN: (text) =>
      run(["/bin/sh", "-c", moved(text).replaceAll(IMAGE_USER, `${uid}:${gid}`)], {
        cwd: stage.cwd,
        env: userEnv(stage.env),
      }),
    ENV(text) {
      for (const pair of moved(text).split(/\s+/)) stage.env[pair.split("=")[0]] = pair.split("=")[1];
    },
    USER: (text) => Object.assign(stage, { user: text === IMAGE_USER ? ORDINARY_USER : undefined }),
    VOLUME: (text) => Object.assign(stage, { volume: moved(text) }),
    EXPOSE: (text) => Object.assign(stage, { ports: text.split(" ").map(Number) }),
    HEALTHCHECK: (text) => Object.assign(stage, { healthCheck: JSON.parse(moved(text.split(" CMD ")[1])) }),
    ENTRYPOINT: (text) => Object.assign(stage, { entrypoint: JSON.parse(moved(text)) }),
    CMD: (text) => Object.assign(stage, { cmd: JSON.parse(moved(text)) }),
  };
  for (const line of lines("Dockerfile")) {
    const [, name, text] = /^(\w+) (.*)$/.exec(line);
    if (!instructions[name]) throw new Error(`This test cannot carry out ${name}.`);
    await instructions[name](text);
  }
  return stage;
}
