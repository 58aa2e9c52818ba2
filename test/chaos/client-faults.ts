import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Client } from './client.js';
import type { Random } from './random.js';
import type { World } from './world.js';

const LARGEST_GROUP = 20;
/** Longer than the heartbeat's interval and timeout together. */
const LONGEST_STALL_MS = 8000;

type ClientFault = (client: Client, random: Random, pause: (ms: number) => Promise<unknown>) => unknown;

const FAULTS: Record<string, ClientFault> = {
  'client links cut': ({ proxy }) => proxy.cut(),
  'clients offline': async ({ proxy }, random, pause) => {
    proxy.refuse();
    await pause(random.between(200, 5000));
    proxy.heal();
  },
  'client links stalled': async ({ proxy }, random, pause) => {
    proxy.stall(random.pick(['up', 'down', undefined] as const));
    await pause(random.between(200, LONGEST_STALL_MS));
    proxy.heal();
  },
  // What was held back is lost: calls that never arrived, or the replies of calls that ran.
  'client links stalled, then cut': async ({ proxy }, random, pause) => {
    proxy.stall(random.pick(['up', 'down'] as const));
    await pause(random.between(500, 4000));
    proxy.cut();
    proxy.heal();
  },
  'clients restarted from saved positions': (client) => client.restart(),
};

/** Hits one group of clients after another, with no wait for the last, until `signal` aborts. Then it heals them. */
export async function troubleClients(world: World, random: Random, signal: AbortSignal): Promise<void> {
  setMaxListeners(0, signal);
  const pause = (ms: number) => sleep(ms, undefined, { signal }).catch(() => {});
  const running: Promise<void>[] = [];
  while (!signal.aborted) {
    for (const [name, fault] of random.shuffle(Object.entries(FAULTS))) {
      const chosen = random.shuffle(world.clients).slice(0, random.between(2, LARGEST_GROUP));
      const group = chosen.filter(({ busy }) => !busy);
      const hit = async (client: Client) => {
        client.busy = true;
        await fault(client, random.fork(`${running.length} ${client.plan.name}`), pause);
        client.busy = false;
      };
      if (group.length > 0 && !signal.aborted)
        running.push(world.inflict(name, () => Promise.all(group.map(hit))));
      await pause(random.between(500, 2500));
    }
  }
  await Promise.all(running);
}
