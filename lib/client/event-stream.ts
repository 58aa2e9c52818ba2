import { ABNORMAL } from '../protocol/close-codes.js';
import type { Greeting } from '../protocol/wire.js';
import { later, utf8, type Timer } from './platform.js';
import type { Transport } from './transport.js';

/** With the waits between them, longer than a handler that fills the server's queue may run by default. */
const POST_TRIES = 45;

/** Frames come down one long GET, and go up in POSTs, one at a time. */
export const eventStream: Transport = (url, token, onFrame, onClose) => {
  const abort = new AbortController();
  const shared: RequestInit = { signal: abort.signal, credentials: 'include', cache: 'no-store' };
  const outbox: string[] = [];
  let sequence = 0;
  let timer: Timer;

  const request = (headers: Record<string, string>, init?: RequestInit): Promise<Response> =>
    fetch(url, { ...shared, ...init, headers });
  const fail = (error: unknown): void => onClose(ABNORMAL, String(error));

  async function read(): Promise<void> {
    const headers = { accept: 'text/event-stream', ...(token && { authorization: `Bearer ${utf8(token)}` }) };
    const response = await request(headers).catch(async (error: unknown) => {
      // A server that is open to every origin takes no cookies, which looks like a network error from here.
      shared.credentials = 'same-origin';
      const second = await request(headers);
      // This one takes them, so it was a network error, and going on would sign the user out.
      if (second.headers.has('access-control-allow-credentials')) throw error;
      return second;
    });
    if (!response.ok) throw new Error(`HTTP ${response.status}`);
    const reader = response.body!.getReader();
    const decoder = new TextDecoder();
    let partial = '';
    for (let chunk; !(chunk = await reader.read()).done;) {
      const lines = decoder.decode(chunk.value, { stream: true }).split('\n');
      lines[0] = partial + lines[0];
      partial = lines.pop()!;
      for (const line of lines) if (line.startsWith('data:')) onFrame(line.slice(5));
    }
    fail('The stream ended');
  }

  async function write({ secret, max_message_bytes: limit = Infinity }: Greeting): Promise<void> {
    while (outbox.length) {
      // A body may have two bytes over the limit, which its brackets take. Commas count.
      let bytes = utf8(outbox[0]!).length;
      let count = 1;
      while (outbox[count] && (bytes += utf8(outbox[count]!).length + 1) <= limit) count++;
      const init = { method: 'POST', body: `[${outbox.slice(0, count).join()}]` };
      const headers = { 'realtime-secret': secret!, 'realtime-sequence': `${++sequence}` };
      for (let tries = 1; ; tries++) {
        const { status } = await request(headers, init).catch(() => ({ status: 503 }));
        if (status < 300) break;
        if (abort.signal.aborted) return;
        // Also before giving up: the stream may be about to say why the connection is gone.
        await new Promise<void>((resolve) => (timer = later(resolve, Math.min(tries * 200, 1000))));
        if (tries === POST_TRIES || (status < 500 && status !== 429)) return fail(`HTTP ${status}`);
      }
      outbox.splice(0, count);
    }
  }

  read().catch(fail);
  return {
    send(frame, greeting) {
      if (outbox.push(frame) === 1) write(greeting).catch(fail);
    },
    close() {
      clearTimeout(timer);
      abort.abort();
    },
  };
};
