import { types } from 'node:util';
import { invalid, isRecord } from '../common/values.js';

/**
 * The app's user object. Give it your fields:
 * `declare module 'nestjs-realtime' { interface RealtimeUser { name: string } }`.
 */
export interface RealtimeUser {}

/** Who a connection belongs to. */
export interface Identity {
  /** It is a string from here on. */
  userId: string | number;
  /** Shows up as `ctx.user`. It stays on this instance. */
  user?: RealtimeUser;
  /** When to close the connection with 4408, so that the client returns with a fresh token. */
  expiresAt?: Date;
}

export function toUserId(id: unknown): string {
  if ((typeof id === 'string' && id !== '') || Number.isFinite(id)) return String(id);
  throw invalid('A user id must be a non-empty string or a number');
}

/** An identity whose fields are known to be sound. */
export interface CheckedIdentity {
  userId: string | undefined;
  user: RealtimeUser | undefined;
  expiresAt: number | undefined;
}

export const ANONYMOUS: CheckedIdentity = { userId: undefined, user: undefined, expiresAt: undefined };

export function checkIdentity(identity: unknown): CheckedIdentity {
  if (!isRecord(identity)) throw invalid('An identity must be an object with a userId');
  const expiresAt = identity.expiresAt ?? undefined;
  if (expiresAt !== undefined && (!types.isDate(expiresAt) || Number.isNaN(expiresAt.getTime()))) {
    throw invalid('expiresAt must be a valid Date. For a JWT, use new Date(exp * 1000)');
  }
  return {
    userId: toUserId(identity.userId),
    user: identity.user as RealtimeUser | undefined,
    expiresAt: expiresAt?.getTime(),
  };
}

export function hasExpired({ expiresAt }: Pick<CheckedIdentity, 'expiresAt'>): boolean {
  return expiresAt !== undefined && expiresAt <= Date.now();
}
