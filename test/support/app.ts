import type { AddressInfo } from 'node:net';
import { Logger, Module, type INestApplication, type ModuleMetadata } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { RealtimeModule, RealtimeService, type Handshake, type RealtimeOptions } from 'nestjs-realtime';
import { Dispatcher, type DispatcherOptions } from 'nestjs-realtime/client';
import { WebSocket } from 'ws';
import { afterTest } from './cleanup.js';
import { connectPeer, openPeer, type PeerOptions } from './peer.js';

export const PLATFORMS = ['express', 'fastify'] as const;

/** Every line that Nest's logger has got in the present test, from all of its apps, with the stack after it. */
export const logs: string[] = [];

const record = (level: string) => (message: unknown, stack?: unknown) =>
  void logs.push(
    `${level} ${String(message)}${level === 'error' && typeof stack === 'string' ? `\n${stack}` : ''}`,
  );
const logger = { log: record('log'), warn: record('warn'), error: record('error') };

export function logged(pattern: RegExp): string[] {
  return logs.filter((line) => pattern.test(line));
}

/** An `authenticate` for which the token is the user id. */
export function tokenIsUser({ token }: Handshake) {
  return token === undefined ? ('anonymous' as const) : { userId: token };
}

export interface AppSetup extends ModuleMetadata {
  /** Laid over `{ httpFallback: true }`. With `null`, `imports` must bring the module. */
  options?: RealtimeOptions | null;
  platform?: (typeof PLATFORMS)[number];
  /** What main.ts would do before it listens. */
  configure?: (app: INestApplication) => unknown;
  port?: number;
  host?: string;
}

export function moduleOf({ options, imports = [], providers, controllers }: AppSetup) {
  const realtime = options === null ? [] : [RealtimeModule.forRoot({ httpFallback: true, ...options })];
  @Module({ imports: [...realtime, ...imports], providers, controllers })
  class AppModule {}
  return AppModule;
}

function captureLogs(): void {
  Logger.overrideLogger(logger);
  afterTest(() => (logs.length = 0));
}

/** A shipped client that is disconnected after the test. */
export function dispatcherFor(url: string, options?: DispatcherOptions): Dispatcher {
  const dispatcher = new Dispatcher(url, {
    WebSocket,
    reconnect: { baseDelayMs: 20, maxDelayMs: 200 },
    ...options,
  });
  afterTest(() => dispatcher.disconnect());
  return dispatcher;
}

/** Starts a real app on a loopback port, and closes it after the test. */
export async function startApp(setup: AppSetup = {}) {
  captureLogs();
  const settings = { logger, abortOnError: false, forceCloseConnections: true };
  const app: INestApplication =
    setup.platform === 'fastify'
      ? await NestFactory.create(
          moduleOf(setup),
          new (await import('@nestjs/platform-fastify')).FastifyAdapter({ forceCloseConnections: true }),
          settings,
        )
      : await NestFactory.create(moduleOf(setup), settings);
  let closing: Promise<void> | undefined;
  const close = () => (closing ??= app.close());
  afterTest(close);
  await setup.configure?.(app);
  await app.listen(setup.port ?? 0, setup.host ?? '127.0.0.1');
  const { port } = app.getHttpServer().address() as AddressInfo;
  const origin = `http://127.0.0.1:${port}`;
  const url = `${origin}/websocket`;
  return {
    app,
    realtime: app.get<RealtimeService>(RealtimeService),
    port,
    origin,
    url,
    close,
    open: (options?: PeerOptions) => openPeer(url, options),
    connect: (options?: PeerOptions) => connectPeer(url, options),
    dispatcher: (options?: DispatcherOptions) => dispatcherFor(url, options),
  };
}

export type TestApp = Awaited<ReturnType<typeof startApp>>;

/** Starts an app with no HTTP server, and closes it after the test. */
export async function startWorker(setup: AppSetup = {}) {
  captureLogs();
  const app = await NestFactory.createApplicationContext(moduleOf(setup), { logger, abortOnError: false });
  afterTest(() => app.close());
  return { app, realtime: app.get<RealtimeService>(RealtimeService) };
}
