import { expect, test } from '@jest/globals';
import { ChannelContext, RealtimeChannel, type Handshake } from 'nestjs-realtime';
import { until } from '../../support/until.js';
import { MEMBERS, type Start } from './site.js';

/** Texts that mean something to Redis, a glob, a RegExp or JavaScript, or that an encoding could merge. */
const TEXTS = [
  ...[
    'a',
    'A',
    'a ',
    '*',
    'a*',
    '?',
    '[a]',
    '\\',
    '\\a',
    '.',
    '.*',
    '(a+)+$',
    '$&',
    '{a}',
    '{',
    '}',
    '{}',
    'a}',
  ],
  ...['%', '%002a', '%2A', '\0', '\r\n', '"', "'", '1', '01', '__proto__', 'constructor', 'undefined'],
  ...['é', 'e\u0301', '😀', '\ud83d', '\ude00', '\ufffd', '\u2028'],
];

export function nameCases(start: Start): void {
  test('any text works in a channel name, and reaches no other channel', async () => {
    @RealtimeChannel('r.*[x]:{text}', { public: true, history: true, presence: true })
    class Room {
      member({ params }: ChannelContext) {
        return params.text;
      }
    }
    const site = await start({ providers: [Room] });
    const names = TEXTS.map((text) => `r.*[x]:${text}`);
    const heard: unknown[] = [];
    await site.near.realtime.listen('r.*[x]:{text}', ({ params, data }) => heard.push([params.text, data]));
    const peer = await site.connect();
    expect((await peer.subscribe('r.yx:a')).data.code).toBe('unknown_channel');
    await Promise.all(names.map((name) => peer.subscribe(name)));
    for (const name of names) await site.publish(name, [name]);
    await site.flush(peer);
    expect(peer.events('n')).toEqual(
      names.map((name) => ({ name: 'n', channel: name, offset: 1, data: name })),
    );
    expect(peer.data(MEMBERS)).toEqual(TEXTS.map((info) => [{ id: expect.any(String), info }]));
    expect(heard).toEqual(TEXTS.map((text, index) => [text, names[index]]));
    for (const name of names) {
      expect((await site.realtime.channel(name).history()).events).toMatchObject([{ data: name }]);
    }
  });

  test('any text works as a user id, and reaches no other user', async () => {
    const ids = [...TEXTS, ':', 'a:b', 'u:a', 'x'.repeat(2000)];
    const authenticate = ({ token }: Handshake) => ({ userId: ids[Number(token)] });
    const site = await start({ options: { authenticate, channels: [{ pattern: 'a', presence: true }] } });
    const peers = await Promise.all(ids.map((_, index) => site.join('a', String(index))));
    expect((await site.realtime.onlineUsers()).sort()).toEqual([...ids].sort());
    const members = await site.realtime.channel('a').members();
    expect(members.map(({ userId }) => userId!).sort()).toEqual([...ids].sort());
    for (const id of ids) await site.realtime.user(id).send('n', id);
    await Promise.all(peers.map((peer) => site.flush(peer)));
    expect(peers.map((peer) => peer.data('n'))).toEqual(ids.map((id) => [id]));

    const banned = ['*', '\ud83d'];
    for (const id of banned) await site.realtime.user(id).disconnect();
    await until(() => expect(ids.filter((_, index) => peers[index].closed)).toEqual(banned));
    const online = await Promise.all(ids.map((id) => site.realtime.user(id).isOnline()));
    expect(ids.filter((_, index) => !online[index])).toEqual(banned);
  });
}
