import { createHash } from 'node:crypto';

/** Repeatable choices. Each part of a run has its own, so that the timing of one does not shift the others'. */
export class Random {
  private draws = 0;

  constructor(private readonly seed: string) {}

  fork(name: string): Random {
    return new Random(`${this.seed}/${name}`);
  }

  /** A whole number from `min` to `max`, both included. */
  between(min: number, max: number): number {
    const bits = createHash('sha256').update(`${this.seed}#${this.draws++}`).digest().readUInt32BE();
    return min + (bits % (max - min + 1));
  }

  pick<Item>(items: readonly Item[]): Item {
    return items[this.between(0, items.length - 1)];
  }

  shuffle<Item>(items: readonly Item[]): Item[] {
    const rest = [...items];
    return items.map(() => rest.splice(this.between(0, rest.length - 1), 1)[0]);
  }
}
