import { expect, test } from '@jest/globals';
import { UseGuards } from '@nestjs/common';
import { On, RealtimeChannel, RealtimeController, RealtimeException } from 'nestjs-realtime';
import { until } from '../../support/until.js';
import { proxiedClient } from './recovery.js';
import { Checkpoint } from './room.js';
import { received, type Start } from './site.js';

function shop() {
  const state = { runs: 0, allowed: true, working: new Checkpoint() };

  @RealtimeController()
  @UseGuards({ canActivate: () => state.allowed })
  class Orders {
    @On('order')
    async order() {
      const run = ++state.runs;
      await state.working.pass();
      return run;
    }
    @On('decline')
    decline() {
      throw new RealtimeException('declined', `Run ${++state.runs}`);
    }
    @On('export')
    export(length: number) {
      state.runs++;
      return 'x'.repeat(length);
    }
  }

  @RealtimeChannel('tills:{id}', { public: true, clientEvents: ['ring'] })
  class Till {
    @On('order')
    order() {
      return ++state.runs;
    }
  }

  return { state, providers: [Orders, Till] };
}

export function runOnceCases(start: Start): void {
  test('a repeat on any instance waits for the first run and gets its reply, a failure too', async () => {
    const { state, providers } = shop();
    const site = await start({ providers });
    const [first, second] = [await site.connect('ann'), await site.connect('ann', site.far)];
    const retry = { key: 'k', resent: first.greeting.epoch };
    first.send('order', { id: 1, key: 'k' });
    const go = await state.working.stop();
    first.drop();
    const reply = second.call('order', undefined, retry);
    await received(second);
    go();
    expect([(await reply).data, (await second.call('order', undefined, retry)).data]).toEqual([1, 1]);

    const failures = [await second.call('decline', 1, { key: 'k' }), await second.call('decline', 1, retry)];
    const declined = { success: false, data: { code: 'declined', message: 'Run 2' } };
    expect(failures).toMatchObject([declined, declined]);
  });

  test('of many that arrive at once, one runs', async () => {
    const site = await start({ providers: shop().providers });
    const apps = [site.near, site.far, site.near, site.far, site.near, site.far];
    const peers = await Promise.all(apps.map((app) => site.connect('ann', app)));
    const replies = await Promise.all(peers.map((peer) => peer.call('order', 1, { key: 'k' })));
    expect(replies.map(({ data }) => data)).toEqual(apps.map(() => 1));
  });

  test('a key is scoped to its user, channel and event, and is looked up after the checks', async () => {
    const { state, providers } = shop();
    const site = await start({ providers });
    const [ann, bob, anonymous] = [
      await site.join('tills:1', 'ann'),
      await site.connect('bob'),
      await site.connect(),
    ];
    await ann.subscribe('tills:2');
    const order = async (peer: typeof ann, channel?: string) =>
      (await peer.call('order', 1, { key: 'k', channel })).data;
    for (const _ of ['first', 'repeat']) {
      const replies = [order(ann), order(ann, 'tills:1'), order(ann, 'tills:2')];
      expect([...(await Promise.all(replies)), await order(bob), await order(anonymous)]).toEqual([
        1, 2, 3, 4, 5,
      ]);
      await ann.call('ring', 1, { key: 'k', channel: 'tills:1' });
    }
    await site.flush(ann);
    expect(ann.data('ring')).toEqual([1]);
    expect((await order(await site.connect('ann'), 'tills:1')).code).toBe('not_subscribed');
    state.allowed = false;
    expect((await order(ann)).code).toBe('forbidden');
  });

  test('a resend with no claim runs only if the backend has kept its data', async () => {
    const { state, providers } = shop();
    const site = await start({ providers });
    const [first, second] = [await site.connect(), await site.connect(undefined, site.far)];
    expect((await second.call('order', 1, { key: 'a', resent: 'lost' })).data.code).toBe('outcome_unknown');
    expect((await second.call('order', 1, { key: 'b', resent: first.greeting.epoch })).data).toBe(1);
    for (const key of [7, '', 'k'.repeat(129), {}]) {
      expect((await second.call('order', 1, { key })).data.code).toBe('invalid');
    }
    expect(state.runs).toBe(1);
  });

  test('a reply too large to keep is sent once, and its call is not run again', async () => {
    const { state, providers } = shop();
    const peer = await (await start({ providers })).connect();
    const call = async () => (await peer.call('export', 300_000, { key: 'k' })).data;
    expect([(await call()).length, (await call()).code, state.runs]).toEqual([300_000, 'too_large', 1]);
  });

  test('the shipped client resends only a call with retry, which runs once', async () => {
    const { state, providers } = shop();
    const site = await start({ providers });
    const { proxy, client } = await proxiedClient(site);
    const outcomes = [];
    for (const retry of [true, false]) {
      const outcome = client.call('order', 1, { retry }).catch(({ code }) => code);
      const go = await state.working.stop();
      proxy.targetPort = site.far.port;
      const { connectionId } = client;
      proxy.cut();
      await until(() => ![undefined, connectionId].includes(client.connectionId));
      go();
      outcomes.push(await outcome);
    }
    expect([...outcomes, await client.call('order')]).toEqual([1, 'disconnected', 3]);
  });
}
