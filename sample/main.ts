import { NestFactory } from '@nestjs/core';
import type { NestExpressApplication } from '@nestjs/platform-express';
import type { Request, Response } from 'express';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { AppModule } from './app.module.js';
import { INSTANCE } from './chat.controller.js';

const client = createRequire(import.meta.url).resolve('nestjs-realtime/client.global.js');

const app = await NestFactory.create<NestExpressApplication>(AppModule);
app.useStaticAssets(fileURLToPath(new URL('public', import.meta.url)));
// Express would refuse a file whose path has a folder that starts with a dot.
app.use('/client.js', (_request: Request, response: Response) =>
  response.sendFile(client, { dotfiles: 'allow' }),
);
app.enableShutdownHooks();
await app.listen(process.env.PORT || 3000, process.env.HOST || '127.0.0.1');

console.log(`\nThe chat is at ${await app.getUrl()} (instance ${INSTANCE})\n`);
