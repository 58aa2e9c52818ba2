import { expect, test } from '@jest/globals';
import {
  Inject,
  Injectable,
  Scope,
  UseGuards,
  type CanActivate,
  type ExecutionContext,
} from '@nestjs/common';
import { APP_GUARD, REQUEST } from '@nestjs/core';
import { IsString } from 'class-validator';
import { BeforeFilter, ChannelContext, On, RealtimeChannel } from 'nestjs-realtime';
import { logged } from '../../support/app.js';
import { until } from '../../support/until.js';
import { room } from './room.js';
import { GAP, received, SUBSCRIBE, type Start } from './site.js';

class PostDto {
  @IsString()
  text!: string;
}

export function eventCases(start: Start): void {
  test("a class's events are for its subscribers alone, and except leaves the sender out", async () => {
    const { providers, calls } = room();
    const site = await start({ providers });
    const [ann, bob] = [await site.join('rooms:1'), await site.join('rooms:1', 'bob', site.far)];
    expect((await ann.call('post', 'top-level')).data.code).toBe('unknown_event');
    expect((await ann.call('post', 'elsewhere', { channel: 'rooms:2' })).data.code).toBe('not_subscribed');
    expect(await ann.call('post', 'hi', { channel: 'rooms:1' })).toMatchObject({ success: true });
    await site.realtime.channel('rooms:1').trigger('posted', 'not for bob', { except: [bob.id] });
    await site.flush(ann, bob);
    expect([ann.data('posted'), bob.data('posted')]).toEqual([['not for bob'], ['hi']]);
    expect(calls.filter((call) => call.startsWith('post'))).toEqual(['post hi']);
  });

  test('nobody receives an event that the channel does not allow, or whose handler throws', async () => {
    @RealtimeChannel('board', { public: true, clientEvents: ['cursor', 'draw'] })
    class Board {
      @On('draw')
      draw() {
        throw new Error('broken');
      }
    }
    const site = await start({ providers: [Board] });
    const [ann, bob] = [await site.join('board'), await site.join('board', 'bob', site.far)];
    const codes = [];
    for (const event of ['erase', 'subscribed', 'constructor', 'draw']) {
      codes.push((await ann.call(event, 1, { channel: 'board' })).data.code);
    }
    expect(codes).toEqual(['unknown_event', 'unknown_event', 'unknown_event', 'internal']);
    await ann.call('cursor', { x: 1 }, { channel: 'board', offset: 9, position: {} });
    await site.flush(ann, bob);
    const relayed = { name: 'cursor', channel: 'board', data: { x: 1 } };
    expect(bob.received.filter(({ channel }) => channel)).toEqual([relayed]);
    expect(ann.events('cursor')).toEqual([relayed]);
  });

  test("clientEvents: ['*'] relays any name but the protocol's", async () => {
    const site = await start({ options: { channels: [{ pattern: 'open', clientEvents: ['*'] }] } });
    const peer = await site.join('open');
    for (const name of [GAP, 'subscriber_join', 'client_connected', 'connection_closed', '']) {
      expect((await peer.call(name, {}, { channel: 'open' })).success).toBe(false);
      await expect(site.realtime.channel('open').trigger(name)).rejects.toMatchObject({ code: 'invalid' });
    }
    await peer.call('anything', 1, { channel: 'open' });
    expect(peer.received.filter((event) => event.channel && !('success' in event))).toEqual([
      { name: 'anything', channel: 'open', data: 1 },
    ]);
  });

  test('global and class guards run once on a subscribe, a relay and a handler', async () => {
    const seen: string[] = [];
    let refuses: string | undefined;
    const guard = (level: string): CanActivate => ({
      canActivate(context: ExecutionContext) {
        seen.push(`${level} ${context.switchToWs().getPattern()}`);
        return refuses !== level;
      },
    });
    @RealtimeChannel('board', { public: true, clientEvents: ['cursor'] })
    @UseGuards(guard('class'))
    class Board {
      @On('draw')
      draw() {}
    }
    const site = await start({
      providers: [Board, { provide: APP_GUARD, useValue: guard('global') }],
      options: { channels: ['news'] },
    });
    const [peer, late] = [await site.join('board'), await site.connect()];
    const send = (name: string) => peer.call(name, 1, { channel: 'board' });
    await send('cursor');
    await send('draw');
    expect(seen).toEqual(
      [SUBSCRIBE, 'cursor', 'draw'].flatMap((name) => [`global ${name}`, `class ${name}`]),
    );
    for (refuses of ['class', 'global']) {
      const replies = [await send('cursor'), await send('draw'), await late.subscribe('board')];
      expect(replies.map(({ data }) => data.code)).toEqual(['forbidden', 'forbidden', 'forbidden']);
    }
    expect((await late.subscribe('news')).data.code).toBe('forbidden');
    await site.flush(peer);
    expect(peer.data('cursor')).toEqual([1]);
  });

  test('filters, DTOs and request scope work on a channel class', async () => {
    let visits = 0;
    @Injectable({ scope: Scope.REQUEST })
    class Visit {
      readonly number = ++visits;
      constructor(@Inject(REQUEST) readonly ctx: ChannelContext) {}
    }
    @RealtimeChannel('rooms:{id}')
    class Room {
      constructor(private readonly visit: Visit) {}
      authorize() {
        return this.visit.ctx.params.id === '1';
      }
      transform(_ctx: ChannelContext, _event: string, data: unknown) {
        return [this.visit.ctx.userId, data];
      }
      @BeforeFilter()
      refuseMuted(ctx: ChannelContext) {
        return ctx.userId !== 'muted';
      }
      @On('post')
      post(dto: PostDto, ctx: ChannelContext) {
        return { dto, isDto: dto instanceof PostDto, visit: this.visit.number, channel: ctx.channel.name };
      }
    }
    const site = await start({ providers: [Room, Visit] });
    const [ann, muted] = [await site.join('rooms:1', 'ann'), await site.join('rooms:1', 'muted')];
    const post = async (data: unknown, peer = ann) =>
      (await peer.call('post', data, { channel: 'rooms:1' })).data;
    const first = await post({ text: 'a', admin: true });
    expect(first).toEqual({ dto: { text: 'a' }, isDto: true, visit: 3, channel: 'rooms:1' });
    expect((await post({ text: 'b' })).visit).toBe(4);
    expect(await post({ text: 1 })).toMatchObject({
      code: 'invalid',
      errors: { text: [expect.any(String)] },
    });
    expect((await post({ text: 'c' }, muted)).code).toBe('forbidden');
    expect((await ann.subscribe('rooms:2')).data.code).toBe('forbidden');
    await site.publish('rooms:1', [1]);
    await site.flush(ann, muted);
    expect([ann.data('n'), muted.data('n')]).toEqual([[['ann', 1]], [['muted', 1]]]);
  });

  test('transform shapes or skips an event for each subscriber, and its faults cost the others nothing', async () => {
    @RealtimeChannel('prices', { public: true })
    class Prices {
      transform({ userId }: ChannelContext, event: string, data: { cost?: number }) {
        if (userId === 'throws') throw new Error('broken');
        if (userId === 'async') return Promise.reject(new Error('late'));
        if (userId === 'skipped') return undefined;
        if (userId === 'null') return null;
        if (userId === 'guest') delete data.cost;
        return { event, ...data };
      }
    }
    const site = await start({ providers: [Prices] });
    const peers = [];
    for (const user of ['throws', 'async', 'skipped', 'null', 'guest', 'staff']) {
      peers.push(await site.join('prices', user));
    }
    await site.publish('prices', [{ cost: 3 }]);
    await site.flush(...peers);
    expect(peers.map((peer) => peer.data('n'))).toEqual([
      [],
      [],
      [],
      [null],
      [{ event: 'n' }],
      [{ event: 'n', cost: 3 }],
    ]);
    expect(logged(/Prices.transform failed/)).toHaveLength(2);
  });

  test('a local and a remote subscriber get the same JSON, as it was when published', async () => {
    const site = await start({ options: { channels: ['news', { pattern: 'log', history: true }] } });
    for (const channel of ['news', 'log']) {
      const peers = [await site.join(channel), await site.join(channel, 'bob', site.far)];
      const data = { at: new Date(0), gone: undefined, text: '\n\u2028\ud800"}]😀', list: [NaN] };
      const published = site.publish(channel, [data, undefined]);
      data.text = 'changed';
      await published;
      const sent = { at: '1970-01-01T00:00:00.000Z', text: '\n\u2028\ud800"}]😀', list: [null] };
      for (const peer of peers) await until(() => expect(peer.data('n')).toEqual([sent, undefined]));
    }
  });

  test('events that were sent before the client left still run on its channel', async () => {
    const { providers, calls, at } = room();
    const site = await start({ providers });
    const [ann, bob] = [await site.join('rooms:1', 'ann'), await site.join('rooms:1', 'bob', site.far)];
    for (const data of [1, 2]) ann.send('post', { channel: 'rooms:1', data });
    const go = await at.post.stop();
    await received(ann);
    ann.close();
    await until(async () => !(await site.realtime.user('ann').isOnline()));
    go();
    await until(() => expect(calls.slice(4)).toEqual(['post 1', 'post 2', 'unsubscribed ann']));
    await until(() => expect(bob.data('posted')).toEqual([1, 2]));
  });
}
