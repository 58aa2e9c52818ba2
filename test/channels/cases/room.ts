import { ChannelContext, On, RealtimeChannel, RealtimeController, RealtimeContext } from 'nestjs-realtime';
import type { ChannelOptions } from 'nestjs-realtime';
import { gate, until } from '../../support/until.js';

/** A place in the app's code at which a test can keep the next arrival waiting. */
export class Checkpoint {
  private closed: Promise<void> | undefined;

  /** Gives a promise of the arrival, which gives the function that lets it go on. */
  async stop(): Promise<() => void> {
    const { opened, open } = gate();
    this.closed = opened;
    await until(() => this.closed !== opened);
    return open;
  }

  pass(): Promise<void> | undefined {
    const { closed } = this;
    this.closed = undefined;
    return closed;
  }
}

/** The channel `rooms:{id}`, which admits all but the banned, and a `sign_in` event. Instances share its state. */
export function room(options?: ChannelOptions) {
  const banned = new Set<string | undefined>();
  const calls: string[] = [];
  const at = { authorize: new Checkpoint(), subscribed: new Checkpoint(), post: new Checkpoint() };

  @RealtimeChannel('rooms:{id}', options)
  class Room {
    async authorize({ userId }: ChannelContext) {
      calls.push(`authorize ${userId}`);
      // Read before the wait, as a slow query would.
      const admitted = !banned.has(userId);
      await at.authorize.pass();
      return admitted;
    }

    member({ userId }: ChannelContext) {
      return { name: userId };
    }

    async subscribed({ userId, params }: ChannelContext) {
      calls.push(`subscribed ${userId}`);
      await at.subscribed.pass();
      return { room: params.id };
    }

    unsubscribed({ userId }: ChannelContext) {
      calls.push(`unsubscribed ${userId}`);
    }

    @On('post')
    async post(data: unknown, ctx: ChannelContext) {
      calls.push(`post ${String(data)}`);
      await at.post.pass();
      await ctx.channel.trigger('posted', data, { except: [ctx.connection.id] });
    }
  }

  return { providers: [Room, SignIn], banned, calls, at };
}

@RealtimeController()
export class SignIn {
  @On('sign_in')
  signIn(data: { userId: string; ttlMs?: number } | null, { connection }: RealtimeContext) {
    const expiresAt = data?.ttlMs === undefined ? undefined : new Date(Date.now() + data.ttlMs);
    return connection.identify(data && { userId: data.userId, expiresAt });
  }
}
