import { once } from 'node:events';
import type { RealtimeService } from 'nestjs-realtime';
import { forkFixture } from './build.js';
import { connectPeer, type PeerOptions } from './peer.js';

type Step = [method: string, ...args: unknown[]];

/** These give a handle, on which the next call is made. */
const HANDLES = ['user', 'connection', 'channel'];

function remote(send: (steps: Step[]) => Promise<unknown>, before: Step[] = []): unknown {
  const method =
    (name: string) =>
    (...args: unknown[]) => {
      const steps: Step[] = [...before, [name, ...args]];
      return HANDLES.includes(name) ? remote(send, steps) : send(steps);
    };
  return new Proxy({}, { get: (_, name: string) => method(name) });
}

/** Runs the app of instance.fixture.ts as a process of its own, on loopback. End it with `stop`. */
export async function startInstance(redis: string, port = 0) {
  const child = await forkFixture(new URL('./instance.fixture.ts', import.meta.url), {
    env: { REDIS_URL: redis, PORT: String(port) },
    serialization: 'advanced',
  });
  const exited = once(child, 'exit');
  const died = exited.then(() => Promise.reject(new Error('The instance has exited')));
  const [listening] = await Promise.race([once(child, 'message'), died]);

  const waiting = new Map<number, { resolve: (result: unknown) => void; reject: (error: Error) => void }>();
  let lastId = 0;
  child.on('message', ({ id, result, error }: any) => {
    if (error) waiting.get(id)!.reject(Object.assign(new Error(error.message), error));
    else waiting.get(id)!.resolve(result);
    waiting.delete(id);
  });
  const invoke = (target: string, steps: Step[]) =>
    new Promise((resolve, reject) => {
      waiting.set(++lastId, { resolve, reject });
      child.send({ id: lastId, target, steps }, (error) => error && reject(error));
    });

  const url = `http://127.0.0.1:${listening.port}/websocket`;
  return {
    port: listening.port as number,
    url,
    /** The process's service. Calls keep their order, and all give promises. `listen` cannot cross over. */
    realtime: remote((steps) => invoke('realtime', steps)) as Omit<RealtimeService, 'listen' | 'health'>,
    /** Makes this instance's `rooms:{id}` refuse the user, as it does anybody anonymous. */
    ban: (userId: string) => invoke('banned', [['add', userId]]),
    connect: (options?: PeerOptions) => connectPeer(url, options),
    async stop(signal: 'SIGTERM' | 'SIGKILL' = 'SIGKILL') {
      child.kill(signal);
      await exited;
    },
  };
}

export type Instance = Awaited<ReturnType<typeof startInstance>>;
