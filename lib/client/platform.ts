// What browsers, workers, React Native and Node do differently.

export type Timer = ReturnType<typeof setTimeout> | undefined;

/** `setTimeout`, which by itself fires at once when the delay is very long or `Infinity`. */
export function later(action: () => void, ms: number): Timer {
  return setTimeout(action, Math.min(ms, 2 ** 31 - 1));
}

/** Lets code that awaits a promise which just settled carry on first, also through a few async functions. */
export async function yieldToAwaiters(): Promise<void> {
  for (let turn = 0; turn < 12; turn++) await Promise.resolve();
}

/** One character for each byte of the text's UTF-8. React Native may have no `TextEncoder`. */
export function utf8(text: string): string {
  return unescape(encodeURIComponent(text));
}

/** 128 random bits, in hex. React Native has no `crypto`. */
export function randomKey(): string {
  const bytes = new Uint8Array(16).map(() => Math.random() * 256);
  globalThis.crypto?.getRandomValues(bytes);
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, '0')).join('');
}

/** The `http` or `https` form of any address that a dispatcher takes. */
export function httpUrl(url: string): string {
  const page = globalThis.location as Location | undefined;
  if (/^(ws|http)s?:\/\//.test(url)) return url.replace(/^ws/, 'http');
  const host = url[0] === '/' ? page?.host : '';
  if (host === undefined) throw new TypeError(`Outside a page, ${url} needs a host`);
  return `http${page?.protocol === 'https:' ? 's' : ''}://${host}${url}`;
}
