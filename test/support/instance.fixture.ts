import type { AddressInfo } from 'node:net';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  ChannelContext,
  On,
  RealtimeChannel,
  RealtimeContext,
  RealtimeController,
  RealtimeModule,
  RealtimeService,
} from 'nestjs-realtime';

const banned = new Set<string | undefined>([undefined]);

@RealtimeChannel('rooms:{id}', { presence: true, history: { size: 2000 } })
class Room {
  authorize({ userId }: ChannelContext) {
    return !banned.has(userId);
  }

  member({ userId }: ChannelContext) {
    return userId;
  }
}

@RealtimeController()
class Orders {
  @On('order')
  async order(data: { hang?: boolean } | undefined, ctx: RealtimeContext) {
    const run = await ctx.controllerStore.increment(`orders of ${ctx.userId}`);
    ctx.sendMessage('ordering');
    return data?.hang ? new Promise(() => {}) : run;
  }
}

@Module({
  imports: [
    RealtimeModule.forRoot({
      redis: process.env.REDIS_URL,
      httpFallback: true,
      channels: ['news:{id}'],
      // The token is a user id, or one with its expiry: "ann@1700000000000".
      authenticate: ({ token }) => {
        if (token === undefined) return 'anonymous';
        const [userId, expiry] = token.split('@');
        return { userId, expiresAt: expiry ? new Date(Number(expiry)) : undefined };
      },
    }),
  ],
  providers: [Room, Orders],
})
class AppModule {}

const app = await NestFactory.create(AppModule, { logger: ['fatal'], forceCloseConnections: true });
await app.enableShutdownHooks().listen(Number(process.env.PORT), '127.0.0.1');
const targets = { realtime: app.get(RealtimeService), banned };

process.on('disconnect', () => process.exit(1));
process.on('message', async ({ id, target, steps }: { id: number; target: string; steps: any[][] }) => {
  try {
    const result = await steps.reduce(
      (object, [method, ...args]) => object[method](...args),
      targets[target],
    );
    process.send!({ id, result });
  } catch (error: any) {
    process.send!({ id, error: { message: error.message, code: error.code } });
  }
});
process.send!({ port: (app.getHttpServer().address() as AddressInfo).port });
