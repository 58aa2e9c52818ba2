import { NestFactory } from '@nestjs/core';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { AppModule } from './app.module.js';
import { ShopModule } from './shop.module.js';

async function bootstrap(): Promise<void> {
  const module = process.env.MODULE === 'shop' ? ShopModule : AppModule;
  const app = await (process.env.PLATFORM === 'fastify'
    ? NestFactory.create(module, new FastifyAdapter())
    : NestFactory.create(module));
  app.enableShutdownHooks();
  await app.listen(0, '127.0.0.1');
  process.send!(app.getHttpServer().address().port);
}

void bootstrap();
