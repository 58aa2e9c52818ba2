import { expect, test } from '@jest/globals';
import { ChannelContext, RealtimeChannel, RealtimeException } from 'nestjs-realtime';
import { logged } from '../../support/app.js';
import { until } from '../../support/until.js';
import { room } from './room.js';
import { range, SUBSCRIBE, UNSUBSCRIBE, type Start } from './site.js';

export function subscribeCases(start: Start): void {
  test('a subscriber gets its channel in order, until it unsubscribes', async () => {
    const { providers, calls } = room();
    const site = await start({ providers });
    const [ann, other] = [await site.connect('ann'), await site.join('rooms:2', 'bob')];
    expect(await ann.subscribe('rooms:1')).toEqual({
      name: SUBSCRIBE,
      id: 1,
      success: true,
      data: { room: '1' },
    });
    await site.publish('rooms:1', range(1, 200));
    await site.flush(ann);
    expect(ann.events('n')).toEqual(range(1, 200).map((data) => ({ name: 'n', channel: 'rooms:1', data })));

    expect(await ann.call(UNSUBSCRIBE, { channel: 'rooms:1' })).toMatchObject({ success: true });
    expect(calls.slice(2)).toEqual(['authorize ann', 'subscribed ann', 'unsubscribed ann']);
    await site.publish('rooms:1', [0]);
    await site.flush(ann, other);
    expect([ann.data('n').length, other.data('n').length]).toEqual([200, 0]);
  });

  test('a name that is undeclared, too long or no string fails with its code', async () => {
    const site = await start({ options: { channels: ['rooms:{id}', { pattern: 'jobs', public: false }] } });
    const peer = await site.connect();
    const names: [unknown, string][] = [
      ...['room', 'rooms:', 'rooms:1:2', '__proto__'].map((name): [unknown, string] => [
        name,
        'unknown_channel',
      ]),
      ...[`rooms:${'x'.repeat(250)}`, '', 7, null, ['rooms:1'], {}].map((name): [unknown, string] => [
        name,
        'invalid',
      ]),
    ];
    for (const [name, code] of names) {
      expect(await peer.subscribe(name)).toMatchObject({ success: false, data: { code } });
      await expect(site.realtime.channel(name as string).trigger('n')).rejects.toMatchObject({ code });
    }
    expect((await peer.subscribe(`rooms:${'x'.repeat(249)}`)).success).toBe(true);
    expect((await peer.subscribe('jobs')).data.code).toBe('forbidden');
    await site.publish('jobs', [1]);
  });

  test('only true admits, and a refusal can give its reason', async () => {
    const verdicts: Record<string, (ctx: ChannelContext) => unknown> = {
      one: () => 1,
      object: () => ({}),
      nothing: () => undefined,
      succeeds: (ctx) => ctx.triggerSuccess(),
      reason: () => Promise.reject(new RealtimeException('members_only', 'Join first')),
      replies: (ctx) => (ctx.triggerFailure({ code: 'closed' }), true),
      bug: () => Promise.reject(new Error('the cause')),
    };
    @RealtimeChannel('{verdict}', { public: true })
    class Door {
      authorize(ctx: ChannelContext) {
        return verdicts[ctx.params.verdict](ctx);
      }
    }
    const site = await start({ providers: [Door] });
    const peer = await site.connect();
    const codes = [];
    for (const name of Object.keys(verdicts)) codes.push((await peer.subscribe(name)).data.code);
    expect(codes).toEqual([...Array(4).fill('forbidden'), 'members_only', 'closed', 'internal']);
    expect(peer.frames.join()).not.toContain('the cause');
    expect(logged(/the cause/)).toHaveLength(1);
    expect(site.near.realtime.health().channels).toBe(0);
  });

  test('the reply comes before what is published during the subscribe, which is not lost', async () => {
    const { providers, at } = room();
    const site = await start({ providers });
    const peer = await site.connect();
    const reply = peer.subscribe('rooms:1');
    const go = await at.subscribed.stop();
    await site.publish('rooms:1', [1]);
    await site.flush(peer);
    go();
    await reply;
    await peer.event('n');
    expect(peer.received.slice(-2).map(({ name }) => name)).toEqual([SUBSCRIBE, 'n']);
  });

  test('a repeat changes nothing, and subscribe, unsubscribe, subscribe leaves one subscription', async () => {
    const { providers, calls, at } = room();
    const site = await start({ providers });
    const peer = await site.connect('ann');
    const replies = [SUBSCRIBE, UNSUBSCRIBE, SUBSCRIBE, `${SUBSCRIBE}_private`].map((name) =>
      peer.call(name, { channel: 'rooms:1' }),
    );
    (await at.authorize.stop())();
    expect((await Promise.all(replies)).map(({ data }) => data?.room)).toEqual(['1', undefined, '1', '1']);
    await site.publish('rooms:1', [1]);
    await site.flush(peer);
    expect(peer.data('n')).toEqual([1]);
    expect(calls.filter((call) => call.includes('subscribed'))).toEqual([
      'subscribed ann',
      'unsubscribed ann',
      'subscribed ann',
    ]);
  });

  test.each([
    ['authorize', ['authorize ann']],
    ['subscribed', ['authorize ann', 'subscribed ann', 'unsubscribed ann']],
  ] as const)('a client that leaves during %s leaves nothing behind', async (hook, expected) => {
    const { providers, calls, at } = room({ presence: true, history: true });
    const site = await start({ providers });
    const peer = await site.connect('ann');
    peer.send(SUBSCRIBE, { data: { channel: 'rooms:1' } });
    const go = await at[hook].stop();
    peer.drop();
    await until(() => site.near.realtime.health().connections === 0);
    go();
    await until(async () => expect(await site.realtime.channel('rooms:1').members()).toEqual([]));
    expect(site.near.realtime.health().channels).toBe(0);
    await site.near.close();
    expect(calls).toEqual(expected);
  });

  test('an authorize that outlasts the timeout admits nobody', async () => {
    const { providers, calls, at } = room();
    const site = await start({ providers, options: { limits: { handlerTimeoutMs: 100 } } });
    const peer = await site.connect('ann');
    const reply = peer.subscribe('rooms:1');
    const go = await at.authorize.stop();
    expect((await reply).data.code).toBe('timeout');
    go();
    expect((await peer.call('post', 1, { channel: 'rooms:1' })).data.code).toBe('not_subscribed');
    expect(calls).toEqual(['authorize ann']);
  });

  test('a subscribed() that throws undoes the subscribe, and an unsubscribed() that throws is logged', async () => {
    @RealtimeChannel('{hook}', { public: true, presence: true })
    class Faulty {
      subscribed({ params }: ChannelContext) {
        if (params.hook === 'subscribed') throw new Error('in subscribed');
      }
      unsubscribed() {
        throw new Error('in unsubscribed');
      }
    }
    const site = await start({ providers: [Faulty] });
    const peer = await site.join('unsubscribed');
    expect((await peer.subscribe('subscribed')).data.code).toBe('internal');
    expect((await peer.call(UNSUBSCRIBE, { channel: 'unsubscribed' })).success).toBe(true);
    expect(logged(/Faulty.unsubscribed failed/)).toHaveLength(1);
    expect(await site.realtime.channel('subscribed').members()).toEqual([]);
    expect(site.near.realtime.health().channels).toBe(0);
  });

  test('maxChannels counts the subscriptions that a connection has now', async () => {
    const site = await start({ options: { channels: ['*'], limits: { maxChannels: 2 } } });
    const peer = await site.join('a');
    await peer.subscribe('any:name:at:all');
    expect((await peer.subscribe('c')).data.code).toBe('too_many_channels');
    expect((await peer.subscribe('a')).success).toBe(true);
    await peer.call(UNSUBSCRIBE, { channel: 'a' });
    expect((await peer.subscribe('c')).success).toBe(true);
  });
}
