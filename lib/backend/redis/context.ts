import type { Log } from '../../common/log.js';
import type { Health } from './health.js';
import type { Names } from './names.js';
import type { Nodes } from './nodes.js';
import type { Subscriptions } from './subscriptions.js';

/** What the parts of the Redis backend share. */
export interface Context {
  instanceId: string;
  names: Names;
  nodes: Nodes;
  subscriptions: Subscriptions;
  health: Health;
  log: Log;
}
