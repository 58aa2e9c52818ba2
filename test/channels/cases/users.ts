import { expect, test } from '@jest/globals';
import { Controller, Param, Post } from '@nestjs/common';
import { RealtimeService } from 'nestjs-realtime';
import { until } from '../../support/until.js';
import { room, SignIn } from './room.js';
import { UNSUBSCRIBED, type Start } from './site.js';

@Controller()
class Notifications {
  constructor(private readonly realtime: RealtimeService) {}

  @Post('notify/:user')
  notify(@Param('user') user: string) {
    return this.realtime.user(user).send('note', 'over HTTP');
  }
}

export function userCases(start: Start): void {
  test('a user message reaches every tab, a connection message one, and a broadcast all but except', async () => {
    const site = await start({ controllers: [Notifications] });
    const peers = [
      await site.connect('7'),
      await site.connect('7', site.far),
      await site.connect('70'),
      await site.connect(),
    ];
    await fetch(`${site.far.origin}/notify/7`, { method: 'POST' });
    await site.realtime.user(7).send('note', 'by number');
    await site.realtime.user('nobody').send('note', 'lost');
    await site.realtime.connection(peers[0].id).send('note', 'one tab');
    for (const id of ['unknown', `${peers[0].id}x`, '.']) await site.realtime.connection(id).send('note', id);
    await site.realtime.broadcast('note', 'all', { except: [peers[0].id, peers[1].id] });
    await site.flush(...peers);
    expect(peers.map((peer) => peer.data('note'))).toEqual([
      ['over HTTP', 'by number', 'one tab'],
      ['over HTTP', 'by number'],
      ['all'],
      ['all'],
    ]);
    for (const id of [undefined, null, '', NaN, {}]) {
      await expect(site.realtime.user(id as string).send('note')).rejects.toMatchObject({ code: 'invalid' });
    }
  });

  test('a user is online from their greeting until their last tab closes', async () => {
    const site = await start();
    const { realtime } = site;
    const tabs = [await site.connect('ann'), await site.connect('ann'), await site.connect('ann', site.far)];
    await site.connect();
    for (const tab of tabs) {
      expect([await realtime.user('ann').isOnline(), await realtime.onlineUsers()]).toEqual([true, ['ann']]);
      await realtime.connection(tab.id).disconnect();
    }
    expect([await realtime.user('ann').isOnline(), await realtime.onlineUsers()]).toEqual([false, []]);
  });

  test('identify moves a connection to another user, and authorizes its channels again', async () => {
    const { providers, banned } = room();
    banned.add(undefined);
    const site = await start({ providers, options: { channels: ['news'] } });
    const peer = await site.join('rooms:1', 'ann');
    await peer.subscribe('news');
    const round = async (n: number) => {
      for (const user of ['ann', 'bob']) await site.realtime.user(user).send('n', `${user} ${n}`);
      for (const name of ['rooms:1', 'news']) await site.publish(name, [`${name} ${n}`]);
      await site.flush(peer);
    };
    await peer.call('sign_in', { userId: 'bob' });
    expect(await site.realtime.onlineUsers()).toEqual(['bob']);
    await round(1);
    await peer.call('sign_in', null);
    expect(await site.realtime.onlineUsers()).toEqual([]);
    await round(2);
    expect(peer.data('n')).toEqual(['bob 1', 'rooms:1 1', 'news 1', 'news 2']);
    expect(peer.events(UNSUBSCRIBED)).toMatchObject([{ channel: 'rooms:1', data: { reason: 'forbidden' } }]);
  });

  test('identify sets, lifts and checks the expiry', async () => {
    const site = await start({ providers: [SignIn] });
    const [renewed, expiring] = [await site.connect(), await site.connect()];
    expect((await renewed.call('sign_in', { userId: 'ann', ttlMs: -1 })).data.code).toBe('invalid');
    renewed.send('sign_in', { data: { userId: 'ann', ttlMs: 1000 } });
    await renewed.call('sign_in', { userId: 'ann' });
    await expiring.call('sign_in', { userId: 'bob', ttlMs: 1000 });
    expect((await expiring.whenClosed()).code).toBe(4408);
    await until(async () => expect(await site.realtime.onlineUsers()).toEqual(['ann']));
  });
}
