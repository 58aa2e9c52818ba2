import type { Failure } from '../protocol/wire.js';

/** Why a call, a subscribe or an attempt to connect failed. */
export class RealtimeError extends Error {
  /** What to branch on, such as `invalid` or `timeout`. It is `failed` where the failure names none. */
  declare readonly code: string;
  /** The failure as the server sent it. That of a validation has `errors` by field. */
  declare readonly data: unknown;

  constructor(code: string, message: string, data: unknown = { code, message }) {
    super(message);
    this.name = 'RealtimeError';
    this.code = code;
    this.data = data;
  }
}

function textOr(value: unknown, otherwise: string): string {
  return typeof value === 'string' ? value : otherwise;
}

/** `triggerFailure` sends any JSON value, or none. */
export function errorFrom(data: unknown): RealtimeError {
  const failure = data as Partial<Failure> | undefined;
  const code = textOr(failure?.code, 'failed');
  return Object.assign(new RealtimeError(code, textOr(failure?.message ?? data, code)), { data });
}
