// Usage: node scripts/run.js test/limits/leak.ts. Fails if connections that have ended still cost memory or keys.
import assert from 'node:assert/strict';
import { get } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { WebSocket } from 'ws';
import { startRedis } from '../support/redis.js';
import { until } from '../support/until.js';
import { startServerProcess } from './server-process.js';

const [WARM_UP, TOTAL, AT_ONCE] = [5000, 50_000, 32];
const MAX_GROWTH = 5_000_000;
/** An instance keeps a topic for a while after its last subscriber has gone. */
const LINGER_MS = 11_000;

const redis = await startRedis();
const server = await startServerProcess({ FIXTURE_REDIS: redis.url });

const subscribe = (n: number) => `["websocket_rails.subscribe",{"id":1,"data":{"channel":"rooms:${n}"}}]`;

function overWebSocket(n: number, path: string, command: string, confirmation: string): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const ws = new WebSocket(`ws://127.0.0.1:${server.port}${path}?token=user${n}`);
    ws.on('error', reject).on('open', () => ws.send(command));
    ws.on('message', (text: Buffer) => {
      if (!text.includes(confirmation)) return;
      ws.on('close', resolve);
      if (n % 3 === 0) ws.terminate();
      else ws.close();
    });
  });
}

function overEventStream(n: number): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const request = get(
      `${server.url}?token=user${n}`,
      { headers: { accept: 'text/event-stream' } },
      (response) => {
        response
          .on('error', () => {})
          .on('data', (text: Buffer) => {
            const secret = /"secret":"(.+?)"/.exec(String(text))?.[1];
            const headers = { 'realtime-secret': secret!, 'realtime-sequence': '1' };
            if (secret)
              fetch(server.url, { method: 'POST', headers, body: `[${subscribe(n)}]` }).catch(reject);
            if (text.includes('"success":true')) resolve(request.destroy());
          });
      },
    ).on('error', reject);
  });
}

/** Each has a user and a channel of its own. */
function cycle(n: number): Promise<unknown> {
  if (n % 10 === 0) return overEventStream(n);
  if (n % 10 > 1) return overWebSocket(n, '/websocket', subscribe(n), '"success":true');
  const identifier = JSON.stringify({ channel: 'RoomChannel', id: n });
  return overWebSocket(
    n,
    '/cable',
    JSON.stringify({ command: 'subscribe', identifier }),
    'confirm_subscription',
  );
}

let done = 0;
async function heapAfter(cycles: number): Promise<number> {
  const work = async () => {
    while (done < cycles) await cycle(done++);
  };
  await Promise.all(Array.from({ length: AT_ONCE }, work));
  await until(async () => (await server.measure()).connections === 0);
  await sleep(LINGER_MS);
  const { heap, channels } = await server.measure();
  assert.equal(channels, 0);
  console.log(`After ${cycles} cycles: ${(heap / 1e6).toFixed(2)} MB of heap`);
  return heap;
}

setTimeout(() => assert.fail(`Stuck after ${done} cycles`), 900_000).unref();
try {
  const keys = await redis.keysWithoutTtl();
  const before = await heapAfter(WARM_UP);
  const growth = (await heapAfter(TOTAL)) - before;
  assert(growth < MAX_GROWTH, `The heap grew by ${growth} bytes`);
  assert.deepEqual(await redis.keysWithoutTtl(), keys);
  console.log('Redis holds nothing new without a TTL.');
} finally {
  await server.stop();
  await redis.close();
}
