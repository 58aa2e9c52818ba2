// What Redis has, read from Redis itself and not through the product.
import type { RedisServer } from '../support/redis.js';
import type { World } from './world.js';

function eventIdsIn(text: string): number[] {
  return Array.from(text.matchAll(/"eventId":(\d+)/g), ([, id]) => Number(id));
}

/** Adds to the log what the primary holds now for each channel with history. */
export async function readLedgers({ redis, log }: World): Promise<void> {
  const client = await (await redis.primary()).connect();
  try {
    for (const target of log.withHistory) {
      const entries = await client.xrange(`realtime:v1:{c:${target}}:events`, '-', '+');
      log.ledgers.push({ target, ids: entries.flatMap(([, fields]) => eventIdsIn(fields.join())) });
    }
  } finally {
    client.disconnect();
  }
}

/** Notes every event that is published on a server or replicated to it, until `stop` gives their ids. */
export async function witness(server: RedisServer): Promise<{ stop(): number[] }> {
  const ids: number[] = [];
  // Sentinel closes a replica's connections when it promotes it.
  const client = await server.connect({ retryStrategy: () => 1 });
  client.on('pmessage', (_pattern, _topic, text) => ids.push(...eventIdsIn(text)));
  await client.psubscribe('realtime:*');
  return {
    stop() {
      client.disconnect();
      return ids;
    },
  };
}
