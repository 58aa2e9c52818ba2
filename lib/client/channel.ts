import type { MemberInfo, Untyped } from '../protocol/contract.js';
import type { Member, Position } from '../protocol/wire.js';
import { failure, type OnReply } from './calls.js';
import { Endpoint, type Send } from './endpoint.js';
import { createListeners, notify } from './listeners.js';
import { yieldToAwaiters } from './platform.js';
import { errorFrom } from './realtime-error.js';
import type { Handle, Subscription } from './subscription.js';
import type { ChannelEvents, Listener } from './types.js';

/** A handle on a channel, from `dispatcher.subscribe`. It goes on working across reconnects. */
export class Channel<Contract = Untyped> extends Endpoint<Contract, ChannelEvents<MemberInfo<Contract>>> {
  /** The channel's name. */
  declare readonly name: string;
  /**
   * Gives what the server's `subscribed()` returned, once the subscription is live. It rejects with a
   * `RealtimeError` if the server refuses, or if the handle or the dispatcher stops first.
   */
  declare readonly ready: Promise<unknown>;
  declare private subscription: Subscription;
  declare private readonly leave: () => void;

  /** @internal */
  constructor(
    name: string,
    subscription: Subscription,
    send: Send,
    since?: Position,
    onSuccess?: Listener,
    onFailure?: Listener,
  ) {
    const bindings = createListeners();
    const listeners = createListeners();
    const active = (): boolean => subscription.handles.has(handle);
    let settle: OnReply | undefined;
    let seen: unknown;

    const onReply: OnReply = (reply) => {
      if (reply === seen) return;
      const { position } = subscription;
      // Only the handle that opened the subscription gets a replay, so `since` is compared, too.
      const missed = seen
        ? !reply.recovered
        : since && (since.epoch !== position?.epoch || since.offset !== position?.offset);
      settle?.(reply);
      if (!reply.success || !active()) return;
      seen = reply;
      listeners.emit('subscribed', reply.data);
      // Behind the code that awaits `ready`, which may only then listen for it.
      if (missed)
        void yieldToAwaiters().then(() => active() && listeners.emit('gap', { reason: 'not_recovered' }));
    };
    const handle: Handle = [bindings, listeners, onReply];

    super(
      (event, data, options, done) =>
        active()
          ? send(event, data, options, done, name)
          : done(failure('not_subscribed', `Not subscribed to ${name}`)),
      bindings,
      listeners,
    );
    this.name = name;
    this.subscription = subscription;
    this.leave = () => {
      subscription.leave(handle);
      // A copy, so that `position` stays at the last event that this handle saw.
      this.subscription = { ...this.subscription, members: [] };
      settle?.(failure('aborted', 'Unsubscribed'));
    };
    this.ready = new Promise((resolve, reject) => {
      settle = ({ success, data }) => {
        settle = undefined;
        if (success) resolve(data);
        else reject(errorFrom(data));
        notify(success ? onSuccess : onFailure, data);
      };
    });
    this.ready.catch(() => {});
    subscription.handles.add(handle);
    // A handle that joins a live subscription hears of it once its owner has had time to listen.
    if (subscription.reply) {
      void Promise.resolve().then(() => {
        if (!subscription.reply || !active()) return;
        onReply(subscription.reply);
        if (subscription.members.length) listeners.emit('presence', subscription.members);
      });
    }
  }

  /** Where it is in the channel's history, if there is one. Keep it for `subscribe(name, { since })`. */
  get position(): Position | undefined {
    return this.subscription.position;
  }

  /** Who is on a channel with presence. Every change makes a new array. */
  get members(): Member<MemberInfo<Contract>>[] {
    return this.subscription.members as Member<MemberInfo<Contract>>[];
  }

  /** Finishes this handle. The subscription ends with the last of its handles. */
  unsubscribe(): void {
    this.leave();
  }
}
