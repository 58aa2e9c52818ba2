import type { Greeting } from '../protocol/wire.js';

/** One open or opening connection. */
export interface Socket {
  send(frame: string, greeting: Greeting): void;
  /** The other end of an `ABNORMAL` close is not waited for. */
  close(code: number): void;
}

/** Opens a connection. It calls neither function before it returns, and may call both after `close`. */
export type Transport = (
  url: string,
  token: string | null | undefined,
  onFrame: (frame: string) => void,
  onClose: (code: number, reason: string) => void,
) => Socket;
