import type { Claim, Claims } from '../backend.js';
import { CLAIM_TTL_MS } from '../bounds.js';
import { randomId } from '../random-id.js';

const MAX_CLAIMS = 100_000;
const MAX_REPLY_CHARACTERS = 32 * 1024 * 1024;

interface Kept {
  expiresAt: number;
  reply: string | undefined;
}

export class MemoryClaims implements Claims {
  epoch = randomId();
  /** In order of expiry. */
  private readonly kept = new Map<string, Kept>();
  private characters = 0;

  async claim(key: string, firstEpoch: string | undefined): Promise<Claim> {
    const kept = this.kept.get(key);
    if (kept && kept.expiresAt > performance.now()) {
      return kept.reply === undefined ? { state: 'running' } : { state: 'done', reply: kept.reply };
    }
    if (firstEpoch !== undefined && firstEpoch !== this.epoch) return { state: 'unknown' };
    this.keep(key, undefined);
    return { state: 'won' };
  }

  async settle(key: string, reply: string): Promise<void> {
    this.keep(key, reply);
  }

  tidy(): void {
    const now = performance.now();
    for (const [key, { expiresAt }] of this.kept) {
      if (expiresAt > now) return;
      this.forget(key);
    }
  }

  private keep(key: string, reply: string | undefined): void {
    this.forget(key);
    this.kept.set(key, { expiresAt: performance.now() + CLAIM_TTL_MS, reply });
    this.characters += reply?.length ?? 0;
    if (this.fills(1)) this.makeRoom();
  }

  /** A claim that goes early could let its call run twice, which a new epoch prevents. */
  private makeRoom(): void {
    this.tidy();
    if (!this.fills(1)) return;
    this.epoch = randomId();
    for (const key of this.kept.keys()) {
      if (!this.fills(0.9)) return;
      this.forget(key);
    }
  }

  private fills(share: number): boolean {
    return this.kept.size > MAX_CLAIMS * share || this.characters > MAX_REPLY_CHARACTERS * share;
  }

  private forget(key: string): void {
    this.characters -= this.kept.get(key)?.reply?.length ?? 0;
    this.kept.delete(key);
  }
}
