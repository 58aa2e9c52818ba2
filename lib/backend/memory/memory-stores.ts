import type { Stores } from '../backend.js';

export class MemoryStores implements Stores {
  private readonly stores = new Map<string, Map<string, string>>();

  async setDefaults(store: string, values: ReadonlyMap<string, string>): Promise<void> {
    const stored = this.open(store);
    for (const [key, value] of values) if (!stored.has(key)) stored.set(key, value);
  }

  async get(store: string, key: string): Promise<string | undefined> {
    return this.open(store).get(key);
  }

  async set(store: string, key: string, value: string): Promise<void> {
    this.open(store).set(key, value);
  }

  async delete(store: string, key: string): Promise<boolean> {
    return this.open(store).delete(key);
  }

  async increment(store: string, key: string, by: number): Promise<number | undefined> {
    const stored = this.open(store);
    // Of all JSON texts, only a number's converts to anything but NaN.
    const sum = Number(stored.get(key) ?? 0) + by;
    if (!Number.isFinite(sum)) return undefined;
    stored.set(key, JSON.stringify(sum));
    return sum;
  }

  async swap(
    store: string,
    key: string,
    expected: string | undefined,
    next: string | undefined,
  ): Promise<boolean> {
    const stored = this.open(store);
    if (stored.get(key) !== expected) return false;
    if (next === undefined) stored.delete(key);
    else stored.set(key, next);
    return true;
  }

  private open(store: string): Map<string, string> {
    let stored = this.stores.get(store);
    if (!stored) this.stores.set(store, (stored = new Map<string, string>()));
    return stored;
  }
}
