import { expect, test } from '@jest/globals';
import { ChannelContext, On, RealtimeChannel } from 'nestjs-realtime';
import { until } from '../../support/until.js';
import { Checkpoint, SignIn } from './room.js';
import { GAP, SUBSCRIBE, UNSUBSCRIBE, UNSUBSCRIBED, type Site, type Start } from './site.js';

/** The channel `inbox`, which streams its user's `mail:{user}`, and whatever the client asks to follow. */
function inbox() {
  const state = { open: true, beforeStream: new Checkpoint() };

  @RealtimeChannel('inbox', { history: true })
  class Inbox {
    authorize() {
      return state.open;
    }
    async subscribed(ctx: ChannelContext) {
      await state.beforeStream.pass();
      void ctx.streamFrom(`mail:${ctx.userId}`);
    }
    @On('follow')
    async follow(name: string, ctx: ChannelContext) {
      await state.beforeStream.pass();
      await ctx.streamFrom(name);
    }
    @On('stop')
    stop(name: string | undefined, ctx: ChannelContext) {
      if (name) ctx.stopStreamFrom(name);
      else ctx.stopAllStreams();
    }
  }

  const channels = [{ pattern: 'mail:{user}', public: false, history: true, presence: true }, 'news'];
  return { state, setup: { providers: [Inbox, SignIn], options: { channels } } };
}

const ON_INBOX = { channel: 'inbox' };

export function streamCases(start: Start): void {
  test("a stream forwards live events under the subscription's name, with no offset, until it is stopped", async () => {
    const site = await start(inbox().setup);
    await site.publish('mail:ann', ['before']);
    const ann = await site.join('inbox', 'ann');
    const publish = async (text: string) => {
      for (const name of ['mail:ann', 'mail:bob', 'news']) await site.publish(name, [`${text} ${name}`]);
      await site.flush(ann);
    };
    await publish('a');
    for (const name of ['news', 'news', 'inbox']) await ann.call('follow', name, ON_INBOX);
    await publish('b');
    await site.realtime.channel('news').trigger('n', 'excepted', { except: [ann.id] });
    await site.flush(ann);
    await ann.call('stop', 'mail:ann', ON_INBOX);
    await publish('c');
    await ann.call('stop', undefined, ON_INBOX);
    await publish('d');
    expect(ann.events('n')).toEqual(
      ['a mail:ann', 'b mail:ann', 'b news', 'c news'].map((data) => ({ name: 'n', channel: 'inbox', data })),
    );
    expect((await ann.call('follow', 'nowhere', ON_INBOX)).data.code).toBe('unknown_channel');

    await ann.call('follow', 'news', ON_INBOX);
    await ann.call(UNSUBSCRIBE, ON_INBOX);
    expect(site.near.realtime.health().channels).toBe(0);
  });

  test("an event passes the source's transform and then the subscription's, and presence stays behind", async () => {
    @RealtimeChannel('source:{id}', { public: true, presence: true })
    class Source {
      transform(ctx: ChannelContext, _event: string, data: string) {
        return data === 'hidden' ? undefined : `${data} source:${ctx.params.id} ${ctx.userId}`;
      }
    }
    @RealtimeChannel('host:{id}', { public: true })
    class Host {
      subscribed(ctx: ChannelContext) {
        return ctx.streamFrom('source:1');
      }
      transform(ctx: ChannelContext, _event: string, data: string) {
        return `${data} ${ctx.channel.name}`;
      }
    }
    const site = await start({ providers: [Source, Host] });
    const ann = await site.join('host:2', 'ann');
    await site.join('source:1', 'bob', site.far);
    await site.publish('source:1', ['hidden', 'shown']);
    await site.flush(ann);
    expect(ann.received.filter(({ channel }) => channel)).toEqual([
      { name: 'n', channel: 'host:2', data: 'shown source:1 ann host:2' },
    ]);
  });

  test('a stream that authorize started sends nothing to a client that it then refuses', async () => {
    const verdict = new Checkpoint();
    @RealtimeChannel('hasty')
    class Hasty {
      async authorize(ctx: ChannelContext) {
        await ctx.streamFrom('news');
        await verdict.pass();
        return false;
      }
    }
    const site = await start({ providers: [Hasty], options: { channels: ['news'] } });
    const peer = await site.connect();
    const reply = peer.subscribe('hasty');
    const go = await verdict.stop();
    await site.publish('news', [1]);
    await site.flush(peer);
    go();
    expect((await reply).success).toBe(false);
    expect([peer.data('n'), site.near.realtime.health().channels]).toEqual([[], 0]);
  });

  test('a recovered subscription is told that its streams were not replayed', async () => {
    const site = await start(inbox().setup);
    const peer = await site.connect('ann');
    await peer.subscribe('inbox', await site.realtime.channel('inbox').position());
    expect(await peer.event(GAP)).toMatchObject({ channel: 'inbox', data: { reason: 'stream' } });
  });

  test.each<[string, (site: Site) => Promise<void>, string[]]>([
    ['the source is taken from the user', (site) => site.realtime.user('ann').unsubscribe('mail:ann'), []],
    [
      'the channel is taken from the user',
      (site) => site.realtime.user('ann').unsubscribe('inbox'),
      ['revoked'],
    ],
    [
      'the channel is authorized again',
      (site) => site.realtime.channel('inbox').reauthorize(),
      ['forbidden'],
    ],
    [
      'the source is authorized again',
      (site) => site.realtime.channel('mail:ann').reauthorize(),
      ['forbidden'],
    ],
  ])('nothing comes through a stream once %s', async (_, revoke, reasons) => {
    const { state, setup } = inbox();
    const site = await start(setup);
    const ann = await site.join('inbox', 'ann');
    state.open = false;
    await revoke(site);
    await site.publish('mail:ann', [1]);
    await site.flush(ann);
    expect([ann.data('n'), ann.data(UNSUBSCRIBED)]).toEqual([[], reasons.map((reason) => ({ reason }))]);
  });

  test('a hook or handler that began before a revocation cannot start the stream after it', async () => {
    const { state, setup } = inbox();
    const site = await start(setup);
    const ann = await site.connect('ann');
    const attempts = [() => ann.call(SUBSCRIBE, ON_INBOX), () => ann.call('follow', 'mail:ann', ON_INBOX)];
    for (const attempt of attempts) {
      const reply = attempt();
      const go = await state.beforeStream.stop();
      await site.realtime.user('ann').unsubscribe('mail:ann');
      go();
      expect((await reply).success).toBe(true);
      await site.publish('mail:ann', ['revoked']);
      await site.flush(ann);
    }
    await ann.call('follow', 'mail:ann', ON_INBOX);
    await site.publish('mail:ann', ['granted again']);
    await until(() => expect(ann.data('n')).toEqual(['granted again']));
  });

  test.each([null, { userId: 'bob' }])("a user's streams do not outlive identify(%j)", async (identity) => {
    const site = await start(inbox().setup);
    const peer = await site.join('inbox', 'ann');
    await peer.call('sign_in', { userId: 'ann' });
    await site.publish('mail:ann', ['a fresh token']);
    await site.flush(peer);
    await peer.call('sign_in', identity);
    await site.publish('mail:ann', ['somebody else']);
    await site.flush(peer);
    expect([peer.data('n'), peer.data(UNSUBSCRIBED)]).toEqual([['a fresh token'], [{ reason: 'forbidden' }]]);
  });
}
