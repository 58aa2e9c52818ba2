/** Private to one connection, seen by every controller, and gone when the connection closes. */
export interface ConnectionStore {
  /** The value, or undefined. */
  get<Value = unknown>(key: string): Value | undefined;
  /** Holds any value. */
  set(key: string, value: unknown): void;
  /** Whether the key is there. */
  has(key: string): boolean;
  /** Whether the key was there. */
  delete(key: string): boolean;
  /** The value of each open connection that has the key, on every instance, as JSON values and in no order. */
  collectAll<Value = unknown>(key: string): Promise<Value[]>;
}

export interface Collector {
  collectAll(key: string): Promise<unknown[]>;
}

export class LocalStore implements ConnectionStore {
  private readonly values = new Map<string, unknown>();

  constructor(private readonly collector: Collector) {}

  get<Value>(key: string): Value | undefined {
    return this.values.get(key) as Value | undefined;
  }

  set(key: string, value: unknown): void {
    this.values.set(key, value);
  }

  has(key: string): boolean {
    return this.values.has(key);
  }

  delete(key: string): boolean {
    return this.values.delete(key);
  }

  collectAll<Value>(key: string): Promise<Value[]> {
    return this.collector.collectAll(key) as Promise<Value[]>;
  }
}
