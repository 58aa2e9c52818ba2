/** Runs `task` for each index below `count`, `width` at a time. */
export async function times<T>(
  count: number,
  task: (index: number) => Promise<T>,
  width = 200,
): Promise<T[]> {
  const results: T[] = [];
  let next = 0;
  const lanes = Array.from({ length: Math.min(width, count) }, async () => {
    while (next < count) {
      const index = next++;
      results[index] = await task(index);
    }
  });
  await Promise.all(lanes);
  return results;
}

/** Repeats `step` on each of `width` lanes until the time is up, and gives the number of steps, all finished. */
export async function repeatFor(
  ms: number,
  width: number,
  step: (lane: number) => Promise<unknown>,
): Promise<number> {
  const deadline = performance.now() + ms;
  let steps = 0;
  const lanes = Array.from({ length: width }, async (_, lane) => {
    do {
      await step(lane);
      steps++;
    } while (performance.now() < deadline);
  });
  await Promise.all(lanes);
  return steps;
}

/** `done` resolves at the last of `count` ticks. One more is an error. */
export class Countdown {
  readonly done: Promise<void>;
  private resolve!: () => void;

  constructor(private count: number) {
    this.done = new Promise((resolve) => (this.resolve = resolve));
  }

  tick(): void {
    if (--this.count === 0) this.resolve();
    if (this.count < 0) throw new Error('More messages arrived than were sent');
  }
}

export function expectEqual(what: string, actual: number, expected: number): void {
  if (actual !== expected) throw new Error(`Expected ${what} ${expected}, and got ${actual}`);
}
