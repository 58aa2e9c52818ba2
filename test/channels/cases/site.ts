import type { RealtimeService } from 'nestjs-realtime';
import { startApp, tokenIsUser, type AppSetup } from '../../support/app.js';
import type { Peer, Transport } from '../../support/peer.js';
import { until } from '../../support/until.js';

export const SUBSCRIBE = 'websocket_rails.subscribe';
export const UNSUBSCRIBE = 'websocket_rails.unsubscribe';
export const UNSUBSCRIBED = 'websocket_rails.unsubscribed';
export const MEMBERS = 'websocket_rails.members';
export const GAP = 'websocket_rails.gap';

let prefixes = 0;
let marks = 0;

export function range(from: number, to: number): number[] {
  return Array.from({ length: to - from + 1 }, (_, index) => from + index);
}

/** Resolves once the peer has all that `realtime` published before, so that what is missing will not come. */
export async function flush(realtime: Pick<RealtimeService, 'connection'>, peer: Peer): Promise<void> {
  const mark = ++marks;
  await realtime.connection(peer.id).send('mark', mark);
  await until(() => peer.data('mark').includes(mark));
}

/** Resolves once the server has read all that the peer sent. A malformed frame is answered without queueing. */
export async function received(peer: Peer): Promise<void> {
  const errors = () => peer.data('websocket_rails.error').filter(({ code }) => code === 'malformed').length;
  const before = errors();
  peer.sendText('0');
  await until(() => errors() > before);
}

/**
 * An app as the cases see it. On Redis it is two instances: clients connect to `near` and `realtime` is that of
 * `far`, so that everything crosses between them. In memory the two are one.
 */
export async function startSite(transport: Transport, redis: string | undefined, given: AppSetup = {}) {
  const prefix = `site${++prefixes}`;
  const setup = { ...given, options: { authenticate: tokenIsUser, redis, prefix, ...given.options } };
  const near = await startApp(setup);
  const far = redis ? await startApp(setup) : near;
  const { realtime } = far;
  const connect = (token?: string, app = near) => app.connect({ transport, token });
  return {
    near,
    far,
    realtime,
    transport,
    connect,
    /** Connects and subscribes. */
    async join(channel: string, token?: string, app = near) {
      const peer = await connect(token, app);
      const reply = await peer.subscribe(channel);
      if (!reply.success) throw new Error(`Refused: ${JSON.stringify(reply.data)}`);
      return peer;
    },
    /** Publishes the event `n` with each value, without awaiting them one by one. */
    async publish(channel: string, values: unknown[]) {
      for (let start = 0; start < values.length; start += 1000) {
        const some = values.slice(start, start + 1000);
        await Promise.all(some.map((value) => realtime.channel(channel).trigger('n', value)));
      }
    },
    async flush(...peers: Peer[]) {
      for (const peer of peers) {
        const isNear = peer.id.startsWith(near.realtime.health().instanceId);
        await flush((isNear ? far : near).realtime, peer);
      }
    },
  };
}

export type Site = Awaited<ReturnType<typeof startSite>>;
export type Start = (setup?: AppSetup) => Promise<Site>;
