import { setTimeout as sleep } from 'node:timers/promises';
import { until } from '../support/until.js';
import { readLedgers, witness } from './ledgers.js';
import type { Fault } from './log.js';
import type { Random } from './random.js';
import type { World } from './world.js';

type ServerFault = (world: World, random: Random, fault: Fault) => Promise<void>;

/** Times how long delivery takes to resume, from the moment that `breakAndMend` has Redis back. */
function outage(breakAndMend: ServerFault): ServerFault {
  return async (world, random, fault) => {
    fault.outage = true;
    await breakAndMend(world, random, fault);
    const backAt = performance.now();
    await world.probes.deliveryResumes();
    fault.resumedInMs = performance.now() - backAt;
  };
}

function restart(keepData: boolean): ServerFault {
  return outage(async (world, random, fault) => {
    const primary = await world.redis.primary();
    if (!keepData) await readLedgers(world);
    fault.wiped = !keepData;
    await primary.stop({ keepData });
    await sleep(random.between(0, 2000));
    await primary.start();
  });
}

function failover(crash: boolean): ServerFault {
  return async (world, _random, fault) => {
    const { redis, publishers, probes } = world;
    const old = await redis.primary();
    const next = redis.servers.find((server) => server !== old)!;
    await redis.replicated();
    const heard = await witness(next);
    // Whatever was acknowledged before this moment is on the replica, so the failover cannot excuse its loss.
    fault.from = performance.now();
    fault.outage = true;
    await redis.replicated();
    if (crash) await old.kill();
    await until(() => redis.sentinel.call('SENTINEL', 'FAILOVER', redis.options.name), 60_000);
    await until(async () => (await redis.primary()) === next, 60_000);
    const backAt = performance.now();
    // The old primary of a planned failover still works, and delivery through it does not count.
    const toOld = publishers.flatMap(({ proxies }) =>
      proxies.filter(({ targetPort }) => targetPort === old.port),
    );
    await until(() => toOld.every(({ connections }) => connections.size === 0), 30_000);
    await probes.deliveryResumes();
    fault.resumedInMs = performance.now() - backAt;
    fault.replicated = heard.stop();
    await readLedgers(world);
    // Sentinel would do this too, some ten seconds later.
    await old.start();
    await old.call('REPLICAOF', next.host, next.port);
  };
}

function replace(signal: 'SIGKILL' | 'SIGTERM'): ServerFault {
  return async ({ instances, probes }, random, fault) => {
    const instance = random.pick(instances);
    const { name } = instance;
    const stopped = instance.stop(signal);
    // Its probe must not say goodbye before a kill has taken effect.
    if (signal === 'SIGKILL') await stopped;
    probes.detach(name);
    await Promise.all([
      probes.memberParts(name).then(() => {
        if (signal === 'SIGKILL') fault.partedInMs = performance.now() - fault.from;
      }),
      stopped.then(() => instance.start()).then(() => probes.attach(instance)),
    ]);
  };
}

export const SERVER_FAULTS = {
  'instance killed': replace('SIGKILL'),
  'instance terminated': replace('SIGTERM'),
  'instance frozen past its lease': outage(async ({ instances }, random) => {
    const instance = random.pick(instances);
    instance.signal('SIGSTOP');
    await sleep(random.between(10_000, 11_000));
    instance.signal('SIGCONT');
  }),
  'instance cut off from Redis': outage(async ({ instances }, random) => {
    const { proxies } = random.pick(instances);
    const how = random.pick(['refuse', 'up', 'down'] as const);
    for (const proxy of proxies) {
      if (how === 'refuse') proxy.refuse();
      else proxy.stall(how);
    }
    await sleep(random.between(500, 4500));
    for (const proxy of proxies) proxy.heal();
  }),
  'Redis stalled': outage(async ({ redis }, random) => {
    const primary = await redis.primary();
    primary.pause();
    await sleep(random.between(2000, 5500));
    primary.resume();
  }),
  'Redis restarted with its data': restart(true),
  'Redis restarted empty': restart(false),
  'Redis flushed': outage(async (world, _random, fault) => {
    await readLedgers(world);
    fault.wiped = true;
    await (await world.redis.primary()).call('FLUSHALL');
  }),
  'Redis failed over': failover(false),
  'Redis crashed and failed over': failover(true),
} satisfies Record<string, ServerFault>;

export type ServerFaultName = keyof typeof SERVER_FAULTS;
