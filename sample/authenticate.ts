import type { Handshake, Identity } from 'nestjs-realtime';
import { NAME } from './dtos.js';

/** The token is just the name that the visitor picked. A real app verifies a JWT or a session here. */
export function authenticate({ token }: Handshake): Identity | 'anonymous' {
  return token && NAME.test(token) ? { userId: token } : 'anonymous';
}
