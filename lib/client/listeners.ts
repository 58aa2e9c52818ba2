type Callback = (data: never) => unknown;

/** Runs the app's code, whose mistake must not stop the client or another listener. */
export function notify(callback: Callback | undefined, data: unknown): void {
  try {
    callback?.(data as never);
  } catch (error) {
    console.error(error);
  }
}

export interface Listeners {
  add(name: string, callback: Callback): () => void;
  /** With no callback, removes all of that name. */
  remove(name: string, callback?: Callback): void;
  emit(name: string, data: unknown): void;
}

export function createListeners(): Listeners {
  // Boxed, so that a function that was added twice is two entries.
  const byName = new Map<string, Set<[Callback]>>();

  function remove(name: string, target?: Callback | [Callback]): void {
    const entries = byName.get(name);
    entries?.forEach(
      (entry) => (!target || entry === target || entry[0] === target) && entries.delete(entry),
    );
    if (!entries?.size) byName.delete(name);
  }

  return {
    add(name, callback) {
      const entry: [Callback] = [callback];
      byName.set(name, (byName.get(name) ?? new Set()).add(entry));
      return () => remove(name, entry);
    },
    remove,
    emit(name, data) {
      const entries = byName.get(name);
      for (const entry of Array.from(entries ?? [])) if (entries?.has(entry)) notify(entry[0], data);
    },
  };
}
