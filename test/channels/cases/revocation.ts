import { expect, test } from '@jest/globals';
import { ChannelContext, RealtimeChannel, type Handshake } from 'nestjs-realtime';
import { logged } from '../../support/app.js';
import { until } from '../../support/until.js';
import { Checkpoint, room } from './room.js';
import { GAP, range, received, UNSUBSCRIBED, type Site, type Start } from './site.js';

type Revoke = (site: Site) => Promise<void>;

export const unsubscribe: Revoke = (site) => site.realtime.user('ann').unsubscribe('rooms:1');
export const reauthorize: Revoke = (site) => site.realtime.channel('rooms:1').reauthorize();

const REVOCATIONS: [string, Revoke, string][] = [
  ['unsubscribe', unsubscribe, 'revoked'],
  ['reauthorize', reauthorize, 'forbidden'],
];

export function revocationCases(start: Start): void {
  test.each(REVOCATIONS)(
    '%s takes the channel from every tab of the user alone',
    async (_, revoke, reason) => {
      const { providers, banned, calls } = room({ presence: true });
      const site = await start({ providers });
      const tabs = [await site.join('rooms:1', 'ann'), await site.join('rooms:1', 'ann', site.far)];
      const bob = await site.join('rooms:1', 'bob');
      await tabs[0].subscribe('rooms:2');
      banned.add('ann');
      await revoke(site);
      await site.publish('rooms:1', [1]);
      await site.publish('rooms:2', [2]);
      await site.flush(...tabs, bob);
      expect([...tabs, bob].map((peer) => peer.data('n'))).toEqual([[2], [], [1]]);
      for (const tab of tabs) {
        expect(tab.events(UNSUBSCRIBED)).toEqual([
          { name: UNSUBSCRIBED, channel: 'rooms:1', data: { reason } },
        ]);
        expect((await tab.call('post', 1, { channel: 'rooms:1' })).data.code).toBe('not_subscribed');
      }
      expect(await site.realtime.channel('rooms:1').members()).toMatchObject([{ userId: 'bob' }]);
      expect(calls.filter((call) => call.startsWith('unsub'))).toEqual([
        'unsubscribed ann',
        'unsubscribed ann',
      ]);
    },
  );

  test.each(REVOCATIONS)('%s overtakes an authorize that is about to say yes', async (_, revoke) => {
    const { providers, banned, calls, at } = room({ presence: true });
    const site = await start({ providers });
    const [bob, ann] = [await site.join('rooms:1', 'bob'), await site.connect('ann')];
    const reply = ann.subscribe('rooms:1');
    const go = await at.authorize.stop();
    banned.add('ann');
    await revoke(site);
    go();
    expect((await reply).data.code).toBe('forbidden');
    await site.publish('rooms:1', [1]);
    await site.flush(ann, bob);
    expect([ann.data('n'), bob.data('subscriber_join')]).toEqual([[], []]);
    expect(calls).not.toContain('subscribed ann');
  });

  test.each(REVOCATIONS)('%s overtakes a subscribe that is in subscribed()', async (_, revoke) => {
    const { providers, banned, calls, at } = room();
    const site = await start({ providers });
    const ann = await site.connect('ann');
    const reply = ann.subscribe('rooms:1');
    const go = await at.subscribed.stop();
    banned.add('ann');
    await revoke(site);
    await site.publish('rooms:1', [1]);
    await site.flush(ann);
    go();
    expect((await reply).data.code).toBe('forbidden');
    await ann.settle();
    expect(ann.data('n')).toEqual([]);
    await until(() => expect(calls.filter((call) => call === 'unsubscribed ann')).toHaveLength(1));
  });

  test.each([
    ['admits', [1, 2], undefined],
    ['refuses', [], 'not_subscribed'],
  ])('events wait both ways for an authorize that runs again and %s', async (verdict, delivered, code) => {
    const { providers, banned, calls, at } = room();
    const site = await start({ providers });
    const ann = await site.join('rooms:1', 'ann');
    if (verdict === 'refuses') banned.add('ann');
    const stopped = at.authorize.stop();
    const revoked = reauthorize(site);
    const go = await stopped;
    await site.publish('rooms:1', [1, 2]);
    const reply = ann.call('post', 'hi', { channel: 'rooms:1' });
    await Promise.all([received(ann), site.flush(ann)]);
    expect([ann.data('n'), calls.includes('post hi')]).toEqual([[], false]);
    go();
    await revoked;
    expect((await reply).data?.code).toBe(code);
    expect(ann.data('n')).toEqual(delivered);
  });

  test('a ban during an authorize that runs again is not missed', async () => {
    const { providers, banned, at } = room();
    const site = await start({ providers });
    const ann = await site.join('rooms:1', 'ann');
    const stopped = at.authorize.stop();
    const first = reauthorize(site);
    const go = await stopped;
    banned.add('ann');
    const second = reauthorize(site);
    await site.publish('rooms:1', [1]);
    await site.flush(ann);
    go();
    await Promise.all([first, second, ann.event(UNSUBSCRIBED)]);
    expect(ann.data('n')).toEqual([]);
  });

  test.each([
    ['is replayed from history', true, range(1, 100), []],
    ['is a gap without history', false, expect.arrayContaining([100]), [{ reason: 'overflow' }]],
  ])('more than can be held during a slow authorize %s', async (_, history, delivered, gaps) => {
    const { providers, at } = room({ history });
    const site = await start({ providers, options: { limits: { maxSendBufferBytes: 4096 } } });
    const ann = await site.join('rooms:1', 'ann');
    const stopped = at.authorize.stop();
    const revoked = reauthorize(site);
    const go = await stopped;
    await site.publish('rooms:1', range(1, 100));
    await site.flush(ann);
    go();
    await revoked;
    await until(() => ann.data('n').includes(100));
    expect([ann.data('n'), ann.data(GAP)]).toEqual([delivered, gaps]);
  });

  test('an authorize that fails or hangs when it runs again ends the subscription', async () => {
    let again = false;
    @RealtimeChannel('rooms:{id}')
    class Room {
      authorize(ctx: ChannelContext) {
        if (again && ctx.userId === 'throws') throw new Error('database down');
        ctx.triggerSuccess();
        return again && ctx.userId === 'hangs' ? new Promise(() => {}) : true;
      }
    }
    const site = await start({ providers: [Room], options: { limits: { handlerTimeoutMs: 1000 } } });
    const peers = [];
    for (const user of ['throws', 'hangs', 'stays']) peers.push(await site.join('rooms:1', user));
    again = true;
    await reauthorize(site);
    await site.flush(...peers);
    expect(peers.map((peer) => peer.data(UNSUBSCRIBED)[0]?.reason)).toEqual([
      'internal',
      'timeout',
      undefined,
    ]);
    expect(logged(/Room.authorize failed/)).toHaveLength(1);
  });

  test('disconnect closes every tab, and drops the events still queued', async () => {
    const { providers, calls, at } = room();
    const site = await start({ providers });
    const tabs = [await site.join('rooms:1', 'ann'), await site.join('rooms:1', 'ann', site.far)];
    const [bob, gone] = [await site.connect('bob'), await site.join('rooms:1', 'ann')];
    const resumes = [];
    for (const peer of [tabs[0], gone]) {
      for (const data of ['running', 'queued']) peer.send('post', { channel: 'rooms:1', data });
      resumes.push(await at.post.stop());
      await received(peer);
    }
    const { connections } = site.near.realtime.health();
    gone.close();
    await until(() => site.near.realtime.health().connections < connections);

    await site.realtime.user('ann').disconnect({ reason: 'Banned' });
    await site.publish('rooms:1', [1]);
    for (const go of resumes) go();
    for (const tab of tabs) {
      expect([await tab.whenClosed(), tab.data('n')]).toEqual([{ code: 4403, reason: 'Banned' }, []]);
    }
    await until(() => calls.filter((call) => call === 'unsubscribed ann').length === 3);
    expect(calls).not.toContain('post queued');

    await site.realtime.connection(bob.id).disconnect({ reconnect: true, reason: 'é'.repeat(200) });
    expect(await bob.whenClosed()).toMatchObject({ code: 4400, reason: expect.stringMatching(/^é+$/) });
  });

  test('disconnect overtakes an authenticate that is about to say yes', async () => {
    const lookup = new Checkpoint();
    const authenticate = async ({ token }: Handshake) => (await lookup.pass(), { userId: token! });
    const site = await start({ options: { authenticate } });
    const ann = site.near.open({ transport: site.transport, token: 'ann' });
    const go = await lookup.stop();
    await site.realtime.user('ann').disconnect();
    go();
    expect([(await ann.whenClosed()).code, ann.received]).toEqual([4403, []]);
    expect(await site.realtime.user('ann').isOnline()).toBe(false);
    await site.connect('ann');
  });
}
