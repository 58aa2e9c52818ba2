import { MAX_TIMER_MS } from '../common/promises.js';

/** Times out many things with one timer. All have the same time, so the oldest is always the next. */
export class Deadlines<Item> {
  private readonly items = new Map<Item, number>();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly ms: number,
    private readonly onExpiry: (item: Item) => void,
  ) {}

  add(item: Item): void {
    this.items.set(item, performance.now() + this.ms);
    if (!this.timer) this.arm(this.ms);
  }

  /** Whether it was still waiting. */
  delete(item: Item): boolean {
    return this.items.delete(item);
  }

  all(): Item[] {
    return [...this.items.keys()];
  }

  stop(): void {
    clearTimeout(this.timer);
  }

  private arm(ms: number): void {
    this.timer = setTimeout(() => this.expire(), Math.min(ms, MAX_TIMER_MS)).unref();
  }

  private expire(): void {
    const now = performance.now();
    for (const [item, deadline] of this.items) {
      if (deadline > now) return this.arm(deadline - now);
      this.onExpiry(item);
      this.items.delete(item);
    }
    this.timer = undefined;
  }
}
