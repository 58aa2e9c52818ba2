import { expect, test } from '@jest/globals';
import { ChannelContext, RealtimeChannel } from 'nestjs-realtime';
import { dispatcherFor } from '../../support/app.js';
import { afterTest } from '../../support/cleanup.js';
import { startProxy } from '../../support/fault-proxy.js';
import { until } from '../../support/until.js';
import { reauthorize, unsubscribe } from './revocation.js';
import { room } from './room.js';
import { GAP, range, SUBSCRIBE, UNSUBSCRIBED, type Site, type Start } from './site.js';

const LONG = 800;
const PADDING = 'x'.repeat(16 * 1024);

/** A shipped client behind a proxy, which the test can cut or point at the other instance. */
export async function proxiedClient(site: Site) {
  const proxy = await startProxy(site.near.port);
  afterTest(() => proxy.close());
  const options = { transports: [site.transport], token: 'ann' };
  return { proxy, client: dispatcherFor(`127.0.0.1:${proxy.port}/websocket`, options) };
}

/** A replay that cannot finish yet: it is far more than the kernel buffers for a client that does not read. */
async function stuckReplay(start: Start) {
  const { providers, banned, calls } = room({ history: { size: LONG + 100 } });
  const site = await start({ providers, options: { limits: { maxSendBufferBytes: 64 * 1024 } } });
  const since = await site.realtime.channel('rooms:1').position();
  await site.publish('rooms:1', Array(LONG).fill(PADDING));
  const peer = await site.connect('ann');
  peer.stopReading();
  peer.send(SUBSCRIBE, { id: 'replay', data: { channel: 'rooms:1', since } });
  await until(() => calls.includes('subscribed ann'));
  return { site, peer, banned, offsets: () => peer.events('n').map(({ offset }) => offset!) };
}

export function recoveryCases(start: Start): void {
  test('a client resumes on any instance from the position in its reply, and gets each event once', async () => {
    const site = await start(room({ history: true }));
    await site.publish('rooms:1', [1, 2]);
    const first = await site.connect();
    const { position, recovered } = await first.subscribe('rooms:1');
    expect([position, recovered]).toEqual([{ epoch: expect.any(String), offset: 2 }, undefined]);
    first.drop();
    await site.publish('rooms:1', [3, 4]);

    const second = await site.connect(undefined, site.far);
    await second.subscribe('rooms:1', position);
    await site.publish('rooms:1', [5]);
    await until(() => second.data('n').includes(5));
    expect(second.received.slice(1)).toEqual([
      { name: SUBSCRIBE, id: 1, success: true, recovered: true, position, data: { room: '1' } },
      ...[3, 4, 5].map((n) => ({ name: 'n', channel: 'rooms:1', offset: n, data: n })),
    ]);
    expect(await second.subscribe('rooms:1', position)).toMatchObject({
      recovered: false,
      position: { offset: 5 },
    });
  });

  test('a since that is malformed is invalid, and one that cannot be served is not recovered', async () => {
    const site = await start({
      options: { channels: [{ pattern: 'log:{id}', history: { size: 3 } }, 'news'] },
    });
    await site.publish('log:1', range(1, 5));
    const { epoch } = await site.realtime.channel('log:1').position();
    const peer = await site.connect();
    const offsets = [-1, 1.5, '1', null, undefined, 2 ** 53];
    for (const since of [
      3,
      'x',
      [],
      {},
      { epoch: 1, offset: 1 },
      ...offsets.map((offset) => ({ epoch, offset })),
    ]) {
      expect((await peer.subscribe('log:1', since)).data.code).toBe('invalid');
    }
    const foreign = await site.realtime.channel('log:2').position();
    const hopeless = [
      foreign,
      { epoch: '', offset: 5 },
      ...[1, 6, 2 ** 53 - 1].map((offset) => ({ epoch, offset })),
    ];
    const peers = [];
    for (const since of hopeless) {
      peers.push(await site.connect());
      const reply = await peers.at(-1)!.subscribe('log:1', since);
      expect(reply).toMatchObject({ success: true, recovered: false, position: { epoch, offset: 5 } });
    }
    expect(await peer.subscribe('news', { epoch, offset: 5 })).toMatchObject({
      success: true,
      recovered: false,
    });
    expect((await peer.subscribe('log:1', { epoch, offset: 2 })).recovered).toBe(true);
    await site.publish('log:1', [6]);
    await site.flush(peer, ...peers);
    expect(peer.data('n')).toEqual([3, 4, 5, 6]);
    expect(peers.map((each) => each.data('n'))).toEqual(hopeless.map(() => [6]));
  });

  test('a replay is authorized and transformed', async () => {
    @RealtimeChannel('log', { history: { size: 2000 } })
    class Log {
      authorize({ userId }: ChannelContext) {
        return userId === 'ann';
      }
      transform(_ctx: ChannelContext, _event: string, n: number) {
        return n % 600 === 0 ? -n : undefined;
      }
    }
    const site = await start({ providers: [Log] });
    const since = await site.realtime.channel('log').position();
    await site.publish('log', range(1, 1900));
    const [ann, bob] = [await site.connect('ann'), await site.connect('bob')];
    expect((await bob.subscribe('log', since)).data.code).toBe('forbidden');
    await ann.subscribe('log', since);
    await Promise.all([ann.settle(), bob.settle()]);
    expect(ann.events('n')).toMatchObject([600, 1200, 1800].map((n) => ({ offset: n, data: -n })));
    expect(bob.data('n')).toEqual([]);
  });

  test('clients that resume while events pour in get each once, in order', async () => {
    const site = await start(room({ history: { size: 5000 } }));
    const since = await site.realtime.channel('rooms:1').position();
    const peers = await Promise.all(
      range(0, 5).map((n) => site.connect(undefined, n % 2 ? site.near : site.far)),
    );
    for (const [index, peer] of peers.entries()) {
      void peer.subscribe('rooms:1', since);
      for (let n = index * 300; n < (index + 1) * 300; n += 30) {
        await site.publish('rooms:1', range(n + 1, n + 30));
        await new Promise(setImmediate);
      }
    }
    for (const peer of peers) {
      await until(() => peer.data('n').includes(1800));
      expect([peer.data('n'), peer.data(GAP)]).toEqual([range(1, 1800), []]);
    }
  });

  test('a replay far over the send buffer waits for its reader, and live events follow it', async () => {
    const { site, peer, offsets } = await stuckReplay(start);
    await site.publish('rooms:1', Array(50).fill(PADDING));
    peer.resumeReading();
    await until(() => offsets().length >= LONG + 50 || peer.closed !== undefined);
    expect([offsets(), peer.data(GAP), peer.closed]).toEqual([range(1, LONG + 50), [], undefined]);
  });

  test('a page that is trimmed before the reader gets there is a gap', async () => {
    const { site, peer, offsets } = await stuckReplay(start);
    await site.publish('rooms:1', range(1, LONG + 200));
    peer.resumeReading();
    await peer.settle();
    await site.publish('rooms:1', ['live']);
    await until(() => peer.data('n').includes('live'));
    expect(peer.data(GAP)).toContainEqual({ reason: 'history' });
    // Each event continues from the one before it, or from the position of a gap.
    const places = peer.received.slice(1).filter(({ offset, position }) => offset ?? position);
    for (const [index, { offset }] of places.entries()) {
      if (offset) expect(offset - 1).toBe(places[index - 1].offset ?? places[index - 1].position!.offset);
    }
    expect(offsets().at(-1)).toBe(2 * LONG + 201);
  });

  test.each([
    ['unsubscribe', unsubscribe],
    ['reauthorize', reauthorize],
  ])('%s stops a replay', async (_, revoke) => {
    const { site, peer, banned, offsets } = await stuckReplay(start);
    banned.add('ann');
    await revoke(site);
    await site.publish('rooms:1', ['after']);
    peer.resumeReading();
    await peer.settle();
    expect(offsets().length).toBeLessThan(LONG);
    expect(peer.received.at(-2)!.name).toBe(UNSUBSCRIBED);
  });

  test('the shipped client recovers by itself on another instance, and is told where it cannot', async () => {
    const { providers } = room({ history: { size: 10 } });
    const site = await start({ providers, options: { channels: ['news'] } });
    const { proxy, client } = await proxiedClient(site);
    const [log, news] = [client.subscribe('rooms:1'), client.subscribe('news')];
    const seen: unknown[] = [];
    const gaps: string[] = [];
    log.bind('n', (n) => seen.push(n));
    log.on('gap', () => seen.push('gap'));
    news.on('gap', () => gaps.push('news'));
    client.on('gap', () => gaps.push('broadcasts'));
    await Promise.all([log.ready, news.ready]);
    const offline = async (meanwhile: () => Promise<void>) => {
      proxy.refuse();
      await meanwhile();
      proxy.targetPort = site.far.port;
      proxy.heal();
    };

    const except = [client.connectionId!];
    await offline(async () => {
      await site.publish('rooms:1', [1, 2]);
      await site.realtime.channel('rooms:1').trigger('n', 'its own', { except });
      await site.publish('rooms:1', [3]);
    });
    await until(() =>
      expect([seen, gaps]).toEqual([
        [1, 2, 3],
        ['broadcasts', 'news'],
      ]),
    );
    await offline(() => site.publish('rooms:1', range(4, 20)));
    await until(() => seen.includes('gap'));
    await site.publish('rooms:1', [21]);
    await until(() => expect(seen).toEqual([1, 2, 3, 'gap', 21]));

    client.disconnect();
    await site.publish('rooms:1', [22]);
    const reloaded = site.near.dispatcher({ transports: [site.transport] });
    reloaded.subscribe('rooms:1', { since: log.position }).bind('n', (n) => seen.push(n));
    await until(() => expect(seen.slice(5)).toEqual([22]));
  });
}
