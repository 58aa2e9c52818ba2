import { WsException } from '@nestjs/websockets';

/**
 * A failure with a code of your choice. Thrown from a handler, it reaches the client as
 * `{ code, message, details }`. The server's own promises reject with it too.
 */
export class RealtimeException extends WsException {
  constructor(
    /** What the client branches on, such as `out_of_stock`. */
    readonly code: string,
    message: string,
    /** Any JSON value. The client sees it. */
    readonly details?: unknown,
  ) {
    super({ code, message, details });
    this.name = 'RealtimeException';
  }
}

/** The message may reach a client, so addresses and driver errors belong in `cause`. */
export function unavailable(
  cause?: unknown,
  message = 'The realtime backend is unavailable',
): RealtimeException {
  return Object.assign(new RealtimeException('unavailable', message), { cause });
}
