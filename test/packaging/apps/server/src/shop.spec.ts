import { Test } from '@nestjs/testing';
import { RealtimeService } from 'nestjs-realtime';
import { RealtimeError } from 'nestjs-realtime/client';
import { connectTestClient, nextEvent, routesOf } from 'nestjs-realtime/testing';
import { Prices, ShopModule } from './shop.module.js';

it('tests a handler with a provider overridden', async () => {
  const module = await Test.createTestingModule({ imports: [ShopModule] })
    .overrideProvider(Prices)
    .useValue({ each: 10 })
    .compile();
  const app = await module.createNestApplication({ logger: false }).init();
  try {
    const client = await connectTestClient(app, { identity: { userId: 'ada' } });
    expect(await client.call('orders.create', { count: 2 })).toEqual({ count: 2, total: 20, userId: 'ada' });
    await expect(client.call('orders.create', { count: 0 })).rejects.toBeInstanceOf(RealtimeError);

    const sale = nextEvent(client, 'sale');
    await app.get(RealtimeService).broadcast('sale', { percent: 5 });
    expect(await sale).toEqual({ percent: 5 });
    expect(routesOf(app).map(({ event }) => event)).toContain('orders.create');
  } finally {
    await app.close();
  }
});
