import { expect } from '@jest/globals';
import {
  ChannelContext,
  On,
  RealtimeChannel,
  RealtimeContext,
  RealtimeController,
  type RealtimeOptions,
} from 'nestjs-realtime';
import type { Dispatcher } from 'nestjs-realtime/client';
import { startApp, tokenIsUser, type TestApp } from '../support/app.js';
import { afterTest } from '../support/cleanup.js';
import { startProxy } from '../support/fault-proxy.js';
import { startRedis } from '../support/redis.js';
import { until } from '../support/until.js';

/** How a gap shows among the payloads that a client got. */
export const GAP = 'GAP';

export function closedAfterTest<Thing extends { close(): Promise<void> }>(thing: Thing): Thing {
  afterTest(() => thing.close());
  return thing;
}

@RealtimeController()
class Counter {
  initializeSession() {
    return { count: 100 };
  }

  @On('echo')
  echo(data: unknown) {
    return data;
  }

  @On('count')
  count(_data: unknown, ctx: RealtimeContext) {
    return ctx.controllerStore.increment('count');
  }

  @On('read')
  read(_data: unknown, ctx: RealtimeContext) {
    return ctx.controllerStore.get('count');
  }
}

/** The channels are `plain`, `log` and `short` with history, and `room` with history, presence and bans. */
export function startInstance(
  redis: RealtimeOptions['redis'],
  banned = new Set<string>(),
  providers: any[] = [],
) {
  const history = { size: 5000, ttlMs: 300_000 };

  @RealtimeChannel('room', { presence: true, history })
  class Room {
    authorize(ctx: ChannelContext) {
      return !banned.has(ctx.userId!);
    }

    member(ctx: ChannelContext) {
      return ctx.userId;
    }
  }

  const channels = [
    'plain',
    { pattern: 'log', history },
    { pattern: 'log:{id}', history },
    { pattern: 'short', history: { ...history, size: 3 } },
  ];
  return startApp({
    options: { redis, channels, authenticate: tokenIsUser },
    providers: [Counter, Room, ...providers],
  });
}

/** Two instances on one Redis. `near` reaches it through the proxy, and `far` directly. */
export async function startPair() {
  const redis = closedAfterTest(await startRedis());
  const proxy = closedAfterTest(await startProxy(redis.port));
  const banned = new Set<string>();
  const [near, far] = await Promise.all([startInstance(proxy.url, banned), startInstance(redis.url, banned)]);
  return { redis, proxy, banned, near, far };
}

export type Pair = Awaited<ReturnType<typeof startPair>>;

/** Subscribes, and keeps the payloads of `event` and the gaps: by channel, and the rest under `direct`. */
export async function record(dispatcher: Dispatcher, names = ['plain', 'log']) {
  const got: Record<string, unknown[]> = {};
  const channels = Object.fromEntries(names.map((name) => [name, dispatcher.subscribe(name)]));
  for (const [name, source] of [['direct', dispatcher] as const, ...Object.entries(channels)]) {
    got[name] = [];
    source.bind('event', (data) => got[name].push(data));
    source.on('gap', () => got[name].push(GAP));
  }
  await Promise.all(Object.values(channels).map(({ ready }) => ready));
  return {
    dispatcher,
    channels,
    got,
    /** Waits until the named lists are exactly these. */
    gets: (expected: Record<string, unknown[]>) => until(() => expect(got).toMatchObject(expected), 20_000),
    /** The users that `room` shows. */
    members: () => channels.room.members.map(({ info }) => String(info)).sort(),
  };
}

export function join(app: TestApp, user: string, names?: string[]) {
  return record(app.dispatcher({ token: user }), names);
}

/** Publishes each payload as `event`, in order. */
export async function publish(
  { realtime }: Pick<TestApp, 'realtime'>,
  channel: string,
  ...payloads: unknown[]
) {
  await Promise.all(payloads.map((payload) => realtime.channel(channel).trigger('event', payload)));
}

export async function becomes(status: 'up' | 'degraded', ...apps: TestApp[]): Promise<void> {
  await until(() => apps.forEach(({ realtime }) => expect(realtime.health().status).toBe(status)));
}

/** Keeps `near` from Redis while `meanwhile` runs. */
export async function whileCutOff({ proxy, near }: Pair, meanwhile: () => Promise<unknown>): Promise<void> {
  proxy.refuse();
  await becomes('degraded', near);
  await meanwhile();
  proxy.heal();
  await becomes('up', near);
}

export function range(from: number, to: number): number[] {
  return Array.from({ length: to - from + 1 }, (_, index) => from + index);
}
