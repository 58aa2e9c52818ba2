import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect } from '@jest/globals';
import fc from 'fast-check';
import { ChannelContext, RealtimeChannel } from 'nestjs-realtime';
import type { Peer } from '../../support/peer.js';
import { until } from '../../support/until.js';
import { SUBSCRIBE, UNSUBSCRIBE, type Site } from './site.js';

const CHANNELS = ['plain:1', 'plain:2', 'kept:1', 'kept:2'];
const USERS = ['ann', 'ann', 'bob', undefined];

const slot = fc.nat(USERS.length - 1);
const channel = fc.constantFrom(...CHANNELS);
const step = fc.oneof(
  { weight: 5, arbitrary: fc.record({ do: fc.constant('subscribe'), slot, channel, delayMs: fc.nat(6) }) },
  { weight: 2, arbitrary: fc.record({ do: fc.constant('unsubscribe'), slot, channel }) },
  { weight: 5, arbitrary: fc.record({ do: fc.constant('publish'), slot, channel, except: fc.boolean() }) },
  { weight: 1, arbitrary: fc.record({ do: fc.constantFrom('close', 'settle'), slot }) },
);
type Step = typeof step extends fc.Arbitrary<infer Value> ? Value : never;

function admits(userId: string | undefined, name: string): boolean {
  return userId !== undefined || name.endsWith(':1');
}

/** Every connection that `authorize` has seen. */
const connections: WeakRef<object>[] = [];

abstract class SlowToAuthorize {
  async authorize(ctx: ChannelContext) {
    connections.push(new WeakRef(ctx.connection));
    const { delayMs } = ctx.data as { delayMs: number };
    if (delayMs > 0) await sleep(delayMs);
    return admits(ctx.userId, ctx.channel.name);
  }
}

@RealtimeChannel('plain:{id}')
class Plain extends SlowToAuthorize {}

@RealtimeChannel('kept:{id}', { history: true, presence: true })
class Kept extends SlowToAuthorize {}

export const providers = [Plain, Kept];

/** A connection, and what the model expects of it. */
class Client {
  /** The channels that it is on once its commands are answered. */
  readonly channels = new Set<string>();
  private readonly commands: { name: string; answered: boolean }[] = [];
  /** An event that is published while a command for its channel is under way is not `certain`. */
  private readonly expected: { n: number; certain: boolean }[] = [];

  constructor(
    readonly peer: Peer,
    readonly userId: string | undefined,
  ) {}

  command(event: string, name: string, delayMs = 0): void {
    this.commands.push({ name, answered: false });
    this.peer.send(event, { id: -this.commands.length, data: { channel: name, delayMs } });
    if (event === SUBSCRIBE && admits(this.userId, name)) this.channels.add(name);
    else this.channels.delete(name);
  }

  published(name: string, n: number): void {
    for (const { id } of this.peer.received)
      if ((id as number) < 0) this.commands[-1 - Number(id)].answered = true;
    const changing = this.commands.some((command) => command.name === name && !command.answered);
    if (changing ? admits(this.userId, name) : this.channels.has(name))
      this.expected.push({ n, certain: !changing });
  }

  check(): void {
    const on = new Set<string>();
    for (const { name, id, success, channel } of this.peer.received) {
      const commanded = this.commands[-1 - Number(id)]?.name;
      if (name === SUBSCRIBE) expect(success).toBe(admits(this.userId, commanded));
      if (name === SUBSCRIBE && success) on.add(commanded);
      if (name === UNSUBSCRIBE) on.delete(commanded);
      if (channel) expect(on).toContain(channel);
      expect(name).not.toBe('websocket_rails.gap');
    }
    // Held events may trail those of another channel, so order is by channel. An event's number tells its channel.
    const got: number[] = this.peer.data('n');
    const due = this.expected.filter(({ n, certain }) => certain || got.includes(n)).map(({ n }) => n);
    const byChannel = (numbers: number[]) =>
      CHANNELS.map((_, index) => numbers.filter((n) => n % CHANNELS.length === index));
    expect(byChannel(got)).toEqual(byChannel(due));
  }
}

async function play(site: Site, observers: Peer[], steps: Step[]): Promise<void> {
  const open = new Map<number, Client>();
  let count = 0;
  const publish = async (name: string, except?: Client) => {
    const n = ++count * CHANNELS.length + CHANNELS.indexOf(name);
    for (const client of open.values()) if (client !== except) client.published(name, n);
    const { realtime } = count % 2 ? site.near : site.far;
    await realtime.channel(name).trigger('n', n, { except: except ? [except.peer.id] : [] });
    await Promise.all(observers.map((peer) => site.flush(peer)));
  };
  const close = async (slot: number, { peer } = open.get(slot)!) => {
    await site.flush(peer);
    peer.drop();
    open.get(slot)!.check();
    open.delete(slot);
  };

  try {
    for (const step of steps) {
      const userId = USERS[step.slot];
      if (!open.has(step.slot)) {
        open.set(
          step.slot,
          new Client(await site.connect(userId, step.slot % 2 ? site.near : site.far), userId),
        );
      }
      const client = open.get(step.slot)!;
      if (step.do === 'subscribe') client.command(SUBSCRIBE, step.channel, step.delayMs);
      else if (step.do === 'unsubscribe') client.command(UNSUBSCRIBE, step.channel);
      else if (step.do === 'publish') await publish(step.channel, step.except ? client : undefined);
      else if (step.do === 'settle') await client.peer.settle();
      else await close(step.slot);
    }
    await Promise.all([...open.values()].map(({ peer }) => peer.settle()));
    for (const name of CHANNELS) await publish(name);
    for (const name of CHANNELS.filter((each) => each.startsWith('kept'))) {
      const present = [...open.values()]
        .filter(({ channels }) => channels.has(name))
        .map(({ userId }) => userId);
      await until(async () => {
        const members = await site.realtime.channel(name).members();
        expect(members.map(({ userId }) => userId).sort()).toEqual([...new Set(present)].sort());
      });
    }
    for (const slot of [...open.keys()]) await close(slot);
  } finally {
    for (const { peer } of open.values()) peer.drop();
  }
}

/** Plays random steps against the model, and checks that nothing of the clients stays in memory. */
export async function checkAgainstModel(site: Site): Promise<void> {
  const apps = [site.near, site.far];
  const observers = await Promise.all(apps.map((app) => site.connect(undefined, app)));
  await fc.assert(
    fc.asyncProperty(fc.array(step, { minLength: 20, maxLength: 40 }), (steps) =>
      play(site, observers, steps),
    ),
    { seed: 20_240_611, numRuns: 20, endOnFailure: true },
  );
  for (const peer of observers) peer.drop();

  setFlagsFromString('--expose-gc');
  const gc = runInNewContext('gc') as () => void;
  expect(connections.length).toBeGreaterThan(50);
  await until(async () => {
    for (const { realtime } of apps) expect(realtime.health()).toMatchObject({ connections: 0, channels: 0 });
    expect(await site.realtime.onlineUsers()).toEqual([]);
    gc();
    expect(connections.filter((reference) => reference.deref()).length).toBe(0);
  });
}
