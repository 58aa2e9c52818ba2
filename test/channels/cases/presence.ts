import { expect, test } from '@jest/globals';
import { until } from '../../support/until.js';
import { room } from './room.js';
import { MEMBERS, range, SUBSCRIBE, UNSUBSCRIBE, type Start } from './site.js';

const JOIN = 'subscriber_join';
const PART = 'subscriber_part';

export function presenceCases(start: Start): void {
  test('a user joins with their first tab and parts with their last, under an id that tells nothing', async () => {
    const site = await start(room({ presence: true }));
    const watcher = await site.join('rooms:1', 'watcher');
    await watcher.event(MEMBERS);
    expect(watcher.received.slice(1)).toMatchObject([
      { name: SUBSCRIBE },
      { name: MEMBERS, channel: 'rooms:1', data: [{ info: { name: 'watcher' } }] },
    ]);
    const tabs = [await site.join('rooms:1', 'ann-1234'), await site.join('rooms:1', 'ann-1234', site.far)];
    const member = (await watcher.event(JOIN)).data;
    expect(member).toEqual({ id: expect.not.stringContaining('ann-1234'), info: { name: 'ann-1234' } });
    expect((await tabs[1].event(MEMBERS)).data).toHaveLength(2);
    expect(await site.realtime.channel('rooms:1').members()).toContainEqual({
      ...member,
      userId: 'ann-1234',
    });

    await tabs[0].call(UNSUBSCRIBE, { channel: 'rooms:1' });
    await site.flush(watcher);
    expect(watcher.data(PART)).toEqual([]);
    tabs[1].drop();
    await watcher.event(PART);
    expect([watcher.data(JOIN), watcher.data(PART)]).toEqual([[member], [member]]);
  });

  test('each anonymous connection is a member, with null for info where there is no member()', async () => {
    const site = await start({ options: { channels: [{ pattern: 'lobby', presence: true }, 'news'] } });
    const peers = [await site.join('lobby'), await site.join('lobby', undefined, site.far)];
    const members = await site.realtime.channel('lobby').members();
    expect(members).toEqual(peers.map(() => ({ id: expect.any(String), info: null, userId: undefined })));
    expect(members.map(({ id }) => id)).not.toContain(peers[0].id);
    await expect(site.realtime.channel('news').members()).rejects.toThrow(/Add the presence option/);
  });

  test('signing in replaces the member', async () => {
    const site = await start(room({ presence: true }));
    const [watcher, peer] = [await site.join('rooms:1', 'watcher', site.far), await site.join('rooms:1')];
    await peer.call('sign_in', { userId: 'ann' });
    await site.flush(watcher);
    const changes = watcher.received.filter(({ name }) => name === JOIN || name === PART);
    expect(changes.map(({ name, data }) => [name, data.info])).toEqual([
      [JOIN, {}],
      [PART, {}],
      [JOIN, { name: 'ann' }],
    ]);
  });

  test('a snapshot and the changes after it miss and repeat nobody, however many come and go at once', async () => {
    const site = await start(room({ presence: true }));
    const peers = await Promise.all(
      range(0, 15).map((n) => site.connect(`u${n % 12}`, n % 3 ? site.near : site.far)),
    );
    await Promise.all(
      peers.map(async (peer, n) => {
        await peer.subscribe('rooms:1');
        if (n % 2) await peer.call(UNSUBSCRIBE, { channel: 'rooms:1' });
      }),
    );
    const expected = (await site.realtime.channel('rooms:1').members()).map(({ id }) => id).sort();
    expect(expected).toHaveLength(6);
    for (const peer of peers.filter((_, n) => n % 2 === 0)) {
      await site.flush(peer);
      const ids = new Set(peer.data(MEMBERS)[0].map(({ id }) => id));
      for (const { name, data } of peer.received) {
        if (name === JOIN) expect(ids.size).toBeLessThan(ids.add(data.id).size);
        if (name === PART) expect(ids.delete(data.id)).toBe(true);
      }
      expect([...ids].sort()).toEqual(expected);
    }
  });

  test('a snapshot over the send buffer fails that subscribe, and leaves no member', async () => {
    const limits = { maxSendBufferBytes: 1024 };
    const site = await start({ ...room({ presence: true }), options: { limits } });
    await site.join('rooms:1', 'a'.repeat(600));
    const late = await site.connect('b'.repeat(600));
    expect((await late.subscribe('rooms:1')).data.code).toBe('too_large');
    await until(async () => expect(await site.realtime.channel('rooms:1').members()).toHaveLength(1));
  });
}
