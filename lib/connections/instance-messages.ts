import type { CloseOptions } from './connection.js';

// What instances ask of each other. These travel between releases, so a field is only ever added.

export type Revocation =
  | ({ type: 'disconnect'; user?: string; connection?: string } & CloseOptions)
  | { type: 'unsubscribe'; user: string; channel: string }
  | { type: 'reauthorize'; channel: string };

export type Question =
  | { type: 'collect'; key: string }
  | { type: 'post'; secret: string; sequence: number; body?: string | undefined };

export function encodeRevocation(revocation: Revocation): string {
  return JSON.stringify(revocation);
}

export function encodeQuestion(question: Question): string {
  return JSON.stringify(question);
}
