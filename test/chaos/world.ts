import { compileFixture } from '../support/build.js';
import { startProxy } from '../support/fault-proxy.js';
import { startSentinel, type RedisSentinel } from '../support/redis-sentinel.js';
import { until } from '../support/until.js';
import { Client } from './client.js';
import { Instance } from './instances.js';
import { emptyLog, type Fault } from './log.js';
import { Probes } from './probes.js';
import type { Random } from './random.js';

const numbered = (kind: string, count: number) =>
  Array.from({ length: count }, (_, index) => `${kind}:${index}`);

const CLIENTS = 200;
/** With history and presence. */
export const ROOMS = numbered('room', 8);
/** With history. */
export const LOGS = numbered('log', 2);
export const PLAIN = numbered('plain', 4);
/** Each has two clients. The other clients are anonymous. */
export const USERS = numbered('user', 72);

/** All that a run starts: Redis with a replica and a Sentinel, three instances, a worker, and the clients. */
export class World {
  readonly log = emptyLog([...ROOMS, ...LOGS]);
  readonly instances: Instance[] = [];
  /** The instances and the worker. */
  readonly publishers: Instance[] = [];
  readonly clients: Client[] = [];
  readonly probes = new Probes(this.publishers);
  redis!: RedisSentinel;

  async start(folder: string, random: Random): Promise<void> {
    const program = await compileFixture(new URL('./instance.fixture.ts', import.meta.url));
    // Sentinel fails over only when told to, so that a stall or a restart is known to have kept the data.
    this.redis = await startSentinel({ downAfterMs: 120_000 });
    const site = { program, folder, redis: this.redis, log: this.log };
    this.instances.push(...['a', 'b', 'c'].map((place) => new Instance(place, site)));
    this.publishers.push(...this.instances, new Instance('worker', site, true));
    await Promise.all(this.publishers.map((publisher) => publisher.start()));
    await Promise.all(this.instances.map((instance) => this.probes.attach(instance)));
    for (let index = 0; index < CLIENTS; index++) await this.addClient(index, random.fork(`client ${index}`));
    await until(() => this.clients.every((client) => client.listening), 60_000);
  }

  /** Runs a fault, and writes down when it began and ended. */
  async inflict(name: string, action: (fault: Fault) => Promise<unknown>): Promise<void> {
    const fault: Fault = { name, from: performance.now(), to: Infinity };
    this.log.faults.push(fault);
    await action(fault);
    fault.to = performance.now();
  }

  async close(): Promise<void> {
    this.probes.close();
    for (const client of this.clients) client.close();
    await Promise.all([
      ...this.clients.map(({ proxy }) => proxy.close()),
      ...this.publishers.map((publisher) => publisher.close()),
    ]);
    await this.redis?.close();
  }

  private async addClient(index: number, random: Random): Promise<void> {
    const plan = {
      name: `client ${index}`,
      user: USERS[Math.floor(index / 2)],
      transport: index % 10 === 3 ? ('event-stream' as const) : ('websocket' as const),
      // A user's two clients share a room, where they are one member.
      room: ROOMS[Math.floor(index / 2) % ROOMS.length],
      channels: [random.pick(LOGS), random.pick(PLAIN)],
      route: () => (random.shuffle(this.instances).find(({ ready }) => ready) ?? this.instances[0]).port,
    };
    this.clients.push(new Client(plan, await startProxy(0), this.log));
  }
}
