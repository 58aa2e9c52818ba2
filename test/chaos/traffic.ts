import type { Random } from './random.js';
import { LOGS, PLAIN, ROOMS, USERS, type World } from './world.js';

const TICK_MS = 100;
const CALLS_PER_TICK = 3;
const LONGEST_CALL_MS = 400;

/** Has every publisher publish and some clients call, at a steady rate, until the function that it gives is called. */
export function startTraffic({ log, publishers, clients }: World, random: Random): () => void {
  const timer = setInterval(() => {
    for (const publisher of publishers) {
      const targets = [ROOMS, LOGS, USERS, random.pick([PLAIN, PLAIN, ['all']])].map((of) => random.pick(of));
      // Two in a row for one target, which nobody awaits in between.
      targets.push(random.pick(targets));
      if (!publisher.running) continue;
      const publish = targets.map((target): [number, string] => [
        log.events.push({ publisher: publisher.name, target, sentAt: performance.now() }) - 1,
        target,
      ]);
      publisher.order({ publish });
    }
    for (let count = 0; count < CALLS_PER_TICK; count++) {
      random.pick(clients).call(count > 0, random.between(0, LONGEST_CALL_MS));
    }
  }, TICK_MS);
  return () => clearInterval(timer);
}
