import type { Log } from '../common/log.js';
import type { Backend } from './backend.js';
import { MemoryBackend } from './memory/memory-backend.js';
import { isBlank, type RedisSetting } from './redis/redis-setting.js';

export interface BackendOptions {
  redis: RedisSetting | undefined;
  prefix: string;
}

/** Opens nothing until `start`. */
export function createBackend({ redis }: BackendOptions, log: Log): Backend {
  if (isBlank(redis)) return new MemoryBackend(log);
  throw new Error('The Redis backend is not written yet');
}
