import { expect, test } from '@jest/globals';
import type { HistoryOptions, Position } from 'nestjs-realtime';
import { until } from '../../support/until.js';
import { range, type Start } from './site.js';

export function historyCases(start: Start): void {
  async function startLog(history: HistoryOptions | true) {
    const site = await start({ options: { channels: [{ pattern: 'log', history }, 'news'] } });
    return { site, log: site.near.realtime.channel('log') };
  }

  test('a page ends at its limit, and its position leads to the next', async () => {
    const { site, log } = await startLog(true);
    const { epoch } = await log.position();
    expect(await log.history()).toEqual({ events: [], position: { epoch, offset: 0 }, complete: true });
    await site.publish('log', ['a', 'b', 'c', 'd']);
    const first = await log.history({ limit: 2 });
    expect(first).toEqual({
      events: ['a', 'b'].map((data, index) => ({ event: 'n', data, offset: index + 1 })),
      position: { epoch, offset: 2 },
      complete: false,
    });
    const second = await log.history({ since: first.position, limit: 2 });
    expect(second).toMatchObject({ events: [{ data: 'c' }, { data: 'd' }], complete: true });
    expect(await log.history({ since: second.position })).toEqual({
      events: [],
      position: await log.position(),
      complete: true,
    });
  });

  test('it keeps the last 100 by default, and rejects what it cannot read', async () => {
    const { site, log } = await startLog(true);
    await site.publish('log', range(1, 150));
    const { events, position } = await log.history({ limit: Infinity });
    expect(events.map(({ data }) => data)).toEqual(range(51, 150));
    expect((await log.history({ since: { ...position, offset: 50 } })).events).toHaveLength(100);
    for (const change of [{ offset: 49 }, { offset: 151 }, { epoch: 'other' }]) {
      await expect(log.history({ since: { ...position, ...change } })).rejects.toMatchObject({ code: 'gap' });
    }
    for (const query of [{ limit: 0 }, { limit: 1.5 }, { limit: '5' }, { limit: NaN }, { since: 5 }]) {
      await expect(log.history(query as object)).rejects.toMatchObject({ code: 'invalid' });
    }
    await expect(site.realtime.channel('news').history()).rejects.toThrow(/Add the history option/);
  });

  test('events expire, and the position outlives them', async () => {
    const { site, log } = await startLog({ ttlMs: 100 });
    const since = await log.position();
    await site.publish('log', [1]);
    await until(async () => (await log.history()).events.length === 0);
    await expect(log.history({ since })).rejects.toMatchObject({ code: 'gap' });
    const top = { ...since, offset: 1 };
    expect(await (await site.connect()).subscribe('log', since)).toMatchObject({
      recovered: false,
      position: top,
    });
    expect(await (await site.connect()).subscribe('log', top)).toMatchObject({ recovered: true });
  });

  test('a page of large events ends at about 4 MiB', async () => {
    const { site, log } = await startLog(true);
    await site.publish('log', Array(10).fill('x'.repeat(1024 * 1024)));
    const { events, complete } = await log.history();
    expect([events.length, complete]).toEqual([4, false]);
  });

  test('100,000 events can be paged through and replayed', async () => {
    const count = 100_000;
    const { site, log } = await startLog({ size: count });
    const origin = await log.position();
    await site.publish('log', range(1, count));
    let inOrder = 0;
    for (let since: Position | undefined, complete = false; !complete;) {
      const page = await log.history({ since, limit: 1234 });
      expect(page.events).toHaveLength(Math.min(1234, count - inOrder));
      for (const { data, offset } of page.events) if (data === inOrder + 1 && offset === data) inOrder++;
      ({ position: since, complete } = page);
    }
    expect(inOrder).toBe(count);

    const replayed: unknown[] = [];
    const channel = site.near.dispatcher().subscribe('log', { since: origin });
    channel.bind('n', (n) => replayed.push(n));
    await until(() => replayed.length >= count, 60_000);
    expect(replayed.findIndex((n, index) => n !== index + 1)).toBe(-1);
  }, 120_000);
}
