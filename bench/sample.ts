/** One round's figures. Latencies are milliseconds. */
export interface Sample {
  /** Events a second. */
  rate: number;
  p50: number;
  p99: number;
}

function percentile(values: readonly number[], share: number): number {
  const sorted = Float64Array.from(values).sort();
  return sorted[Math.min(sorted.length - 1, Math.floor(sorted.length * share))] ?? Number.NaN;
}

export function toSample(events: number, millis: number, latencies: readonly number[]): Sample {
  return { rate: (events / millis) * 1000, p50: percentile(latencies, 0.5), p99: percentile(latencies, 0.99) };
}

/** The median of each figure over rounds. */
export function median(samples: readonly Sample[]): Sample {
  const of = (figure: keyof Sample): number =>
    percentile(
      samples.map((sample) => sample[figure]),
      0.5,
    );
  return { rate: of("rate"), p50: of("p50"), p99: of("p99") };
}

export function verify(what: string, found: number, counted: number): void {
  if (found !== counted) throw new Error(`Counted ${counted} ${what}, but found ${found}.`);
}
