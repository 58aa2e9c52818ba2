import type { Untyped } from '../protocol/contract.js';
import { On, type OnOptions } from './decorators.js';
import type { NameWithin } from './realtime-context.js';

/** The `calls` of a contract. */
export type CallsOf<Contract> = Contract extends { calls: infer Calls } ? Calls : never;

/** What a handler may return: the reply, or nothing if it replies through its context. */
export type HandlerResult<Reply> =
  Reply | void | PromiseLike<Reply | void> | { forEach(next: (value: Reply) => void): Promise<void> };

/** A method that can handle a call of this signature. */
export type HandlerOf<Signature> = Signature extends (...payload: infer Payload) => infer Reply
  ? (
      data: Payload extends [] ? undefined : Payload[0],
      ...rest: never[]
    ) => HandlerResult<[Reply] extends [void] ? unknown : Awaited<Reply>>
  : never;

/** `@On`, for the calls of one contract. It goes on a method, or on a class with a `handle` method. */
export type TypedOn<Contract, Namespace extends string | undefined> = <
  Name extends (Namespace extends string
    ? NameWithin<keyof CallsOf<Contract>, Namespace>
    : keyof CallsOf<Contract> & string),
>(
  event: Name,
  options?: OnOptions,
) => HandlerDecorator<
  HandlerOf<
    CallsOf<Contract>[(Namespace extends string ? `${Namespace}.${Name}` : Name) & keyof CallsOf<Contract>]
  >
>;

/** A decorator that takes only a handler of this type. */
export interface HandlerDecorator<Handler> {
  <Method extends Handler>(target: object, key: string, descriptor: TypedPropertyDescriptor<Method>): void;
  (type: abstract new (...args: never[]) => { handle: Handler }): void;
}

/**
 * Gives an `@On` that checks event names, and each handler's parameter and result, against a contract.
 * For a `@RealtimeController('tasks')` use `typedOn<Contract, 'tasks'>()`, and for a channel class
 * ``typedOn<Contract['channels'][`rooms:${string}`]>()``.
 */
export function typedOn<Contract = Untyped, Namespace extends string | undefined = undefined>(): TypedOn<
  Contract,
  Namespace
> {
  return On as TypedOn<Contract, Namespace>;
}
