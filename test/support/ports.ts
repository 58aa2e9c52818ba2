import { once } from 'node:events';
import { createServer, type AddressInfo } from 'node:net';
import { randomInt } from 'node:crypto';

const given = new Set<number>();

/**
 * A loopback port that is free now. It lies below the range that the system gives to outgoing connections, so
 * that none of them takes it while its server restarts.
 */
export async function freePort(): Promise<number> {
  for (let attempt = 0; attempt < 200; attempt++) {
    const candidate = randomInt(12_000, 32_000);
    if (given.has(candidate)) continue;
    given.add(candidate);
    const server = createServer().listen(candidate, '127.0.0.1');
    try {
      await once(server, 'listening');
    } catch {
      continue;
    }
    const { port } = server.address() as AddressInfo;
    await once(server.close(), 'close');
    return port;
  }
  throw new Error('Found no free loopback port');
}
