import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { RealtimeModule, RealtimeService } from 'nestjs-realtime';

@Module({ imports: [RealtimeModule.forRoot({ redis: process.env.REDIS_URL, channels: ['news'] })] })
class WorkerModule {}

const app = await NestFactory.createApplicationContext(WorkerModule, { logger: ['error'] });
const realtime = app.get<RealtimeService>(RealtimeService);
await realtime.broadcast('done', 'to all');
await realtime.user('ada').send('done', 'to a user');
await realtime.channel('news').trigger('done', 'to a channel');
if (process.env.CLOSE) await app.close();
