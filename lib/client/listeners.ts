type Callback = (data: never) => unknown;

/** Runs the app's code, whose mistake must not stop the client or another listener. */
export function notify(callback: Callback | undefined, data: unknown): void {
  try {
    callback?.(data as never);
  } catch (error) {
    console.error(error);
  }
}

export class Listeners {
  // Boxed, so that a function that was added twice is two entries.
  readonly #byName = new Map<string, Set<[Callback]>>();

  add(name: string, callback: Callback): () => void {
    const entry: [Callback] = [callback];
    this.#byName.set(name, (this.#byName.get(name) ?? new Set()).add(entry));
    return () => this.remove(name, (other) => other === entry);
  }

  remove(name: string, matches: (entry: [Callback]) => boolean): void {
    const entries = this.#byName.get(name);
    entries?.forEach((entry) => matches(entry) && entries.delete(entry));
    if (!entries?.size) this.#byName.delete(name);
  }

  emit(name: string, data: unknown): void {
    const entries = this.#byName.get(name);
    for (const entry of [...(entries ?? [])]) if (entries?.has(entry)) notify(entry[0], data);
  }
}
