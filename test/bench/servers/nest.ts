import { type CanActivate, type INestApplication, Injectable, type Type } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { IsString, MaxLength } from 'class-validator';
import { announce } from './probe.js';

export class MessageDto {
  @IsString()
  @MaxLength(2000)
  text!: string;
}

@Injectable()
export class AdmitGuard implements CanActivate {
  canActivate(): boolean {
    return true;
  }
}

export async function serve(module: Type, prepare?: (app: INestApplication) => unknown): Promise<void> {
  const app = await NestFactory.create(module, { logger: ['fatal', 'error', 'warn'] });
  await prepare?.(app);
  await app.listen(0, '127.0.0.1');
  announce(app.getHttpServer().address().port);
}
