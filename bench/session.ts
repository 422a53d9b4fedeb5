import type { Setting } from "./contenders/contender.js";
import type { ContenderName } from "./contenders/index.js";
import { runSql } from "./contenders/sql.js";
import { type Runner, startRunner } from "./runner.js";
import { median, type Sample } from "./sample.js";

export interface SessionOptions {
  adminUrl: string;
  rounds: number;
  /** The length of one round. */
  seconds: number;
  profile?: string;
}

/** A line of the results: the medians of one contender under one load. */
export interface Figure extends Sample {
  title: string;
  setting: string;
}

export type Trial = (runner: Runner, seconds: number) => Promise<Sample>;

export interface Entry {
  runner: Runner;
  trial: Trial;
  /** Default: the runner's. */
  title?: string;
  /** Each is tried during the warm-up, and the fastest is measured. */
  settings?: Setting[];
}

/** The runners of one workload, and the method by which they are measured. */
export class Session {
  readonly options: SessionOptions;
  readonly #runners: Runner[] = [];

  constructor(options: SessionOptions) {
    this.options = options;
  }

  async start(contender: ContenderName): Promise<Runner> {
    const runner = await startRunner(this.options.adminUrl, contender, this.options.profile);
    this.#runners.push(runner);
    return runner;
  }

  /** Warms each entry up, then measures them in turns. Gives one figure an entry. */
  async measure<const Entries extends readonly Entry[]>(
    ...entries: Entries
  ): Promise<{ [I in keyof Entries]: Figure }> {
    for (const entry of entries) await this.#warmUp(entry);
    const samples = entries.map((): Sample[] => []);
    for (let round = 0; round < this.options.rounds; round++) {
      for (const [index, { runner, trial }] of entries.entries()) {
        await this.checkpoint();
        samples[index]?.push(await trial(runner, this.options.seconds));
      }
    }
    return entries.map((entry, index) => toFigure(entry, samples[index] ?? [])) as { [I in keyof Entries]: Figure };
  }

  /** Flushes what the last turn left dirty, so that the next does not pay for it. */
  async checkpoint(): Promise<void> {
    await runSql(this.options.adminUrl, "checkpoint");
  }

  async close(): Promise<void> {
    for (const runner of this.#runners.splice(0)) await runner.close();
  }

  async #warmUp({ runner, trial, settings = [] }: Entry): Promise<void> {
    const seconds = this.options.seconds / 2;
    runner.setting = settings[0] ?? runner.setting;
    await trial(runner, this.options.seconds * 2);
    if (settings.length < 2) return;
    const rates: number[] = [];
    for (const setting of settings) {
      runner.setting = setting;
      rates.push((await trial(runner, seconds)).rate);
    }
    runner.setting = settings[rates.indexOf(Math.max(...rates))] as Setting;
  }
}

export function toFigure({ runner, title }: Pick<Entry, "runner" | "title">, samples: readonly Sample[]): Figure {
  return { ...median(samples), title: title ?? runner.title, setting: runner.setting.label };
}
