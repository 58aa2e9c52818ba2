import { existsSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { check, PART_LIMIT_MS } from './checker.js';
import { troubleClients } from './client-faults.js';
import { runsFileIn } from './instances.js';
import { readLedgers } from './ledgers.js';
import { emptyLog, type Log, type Roll } from './log.js';
import { Random } from './random.js';
import { SERVER_FAULTS, type ServerFaultName } from './server-faults.js';
import { startTraffic } from './traffic.js';
import { USERS, World } from './world.js';

/** Longer than the wait for a dead instance's claims, and shorter than a call's timeout. */
const SETTLE_MS = 25_000;
const QUIET_MS = 2000;

const EVERY_ROUND: ServerFaultName[] = [
  'instance killed',
  'instance terminated',
  'instance cut off from Redis',
  'Redis stalled',
  'Redis restarted with its data',
  'Redis restarted empty',
  'Redis flushed',
  'Redis failed over',
  'Redis crashed and failed over',
];

/** Each round after the first adds one of these. The faults of one list happen at once. */
const EXTRAS: ServerFaultName[][] = [
  ['instance killed', 'Redis restarted with its data'],
  ['instance frozen past its lease'],
  ['instance terminated', 'Redis stalled'],
  ['instance killed', 'Redis restarted empty'],
];

export interface RunOptions {
  seed: string;
  rounds: number;
  folder: string;
  onRound: (round: number, log: Log) => void;
}

async function troubleServers(world: World, random: Random, round: number): Promise<void> {
  const steps = EVERY_ROUND.map((name) => [name]);
  if (round > 1) steps.push(EXTRAS[(round - 2) % EXTRAS.length]);
  for (const [index, names] of random.shuffle(steps).entries()) {
    await sleep(random.between(100, 700));
    await Promise.all(
      names.map((name) =>
        world.inflict(name, (fault) => SERVER_FAULTS[name](world, random.fork(`${index} ${name}`), fault)),
      ),
    );
  }
}

async function callRolls({ clients, instances, probes }: World): Promise<Roll[]> {
  const online = await instances[0].onlineUsers();
  const rooms = clients.map(({ plan, members }) => ({
    of: `${plan.room} for ${plan.name}`,
    expected: [
      ...new Set(clients.filter((other) => other.plan.room === plan.room).map(({ member }) => member)),
    ],
    actual: members,
  }));
  return [...rooms, { of: 'online users', expected: [...USERS, ...probes.users], actual: online }];
}

/** Gives the rolls once they are right, or as they are when the time is up. */
async function settledRolls(world: World): Promise<Roll[]> {
  const deadline = performance.now() + PART_LIMIT_MS;
  for (;;) {
    await sleep(250);
    const rolls = await callRolls(world);
    if (!check({ ...emptyLog([]), rolls }).failures.wrongRoll || performance.now() > deadline) return rolls;
  }
}

/**
 * Waits until the calls have settled and nothing more arrives. Running the checker meanwhile would stall the proxies,
 * which is a fault that no log has.
 */
async function quiet({ log, clients }: World): Promise<void> {
  const deadline = performance.now() + SETTLE_MS;
  const entries = () => log.views.reduce((sum, { seen }) => sum + seen.length, 0);
  while (performance.now() < deadline) {
    const before = entries();
    const done =
      log.calls.every(({ outcomes }) => outcomes.length > 0) && clients.every(({ listening }) => listening);
    await sleep(QUIET_MS);
    if (done && entries() === before) return;
  }
}

function readRuns({ calls }: Log, file: string): void {
  for (const call of calls) call.runs = [];
  for (const [, call, run] of existsSync(file) ? readFileSync(file, 'utf8').matchAll(/^(\d+) (.+)$/gm) : []) {
    calls[Number(call)].runs.push(run);
  }
}

/**
 * Each round has every fault of the servers once, in a random order, while clients have theirs. Then the faults
 * pause, and presence is compared with who is there. The traffic never pauses.
 */
export async function run({ seed, rounds, folder, onRound }: RunOptions): Promise<Log> {
  const random = new Random(seed);
  const world = new World();
  const { log } = world;
  let stopTraffic = () => {};
  try {
    await world.start(folder, random);
    stopTraffic = startTraffic(world, random.fork('traffic'));
    for (let round = 1; round <= rounds; round++) {
      const calm = new AbortController();
      await Promise.all([
        troubleClients(world, random.fork(`clients ${round}`), calm.signal),
        troubleServers(world, random.fork(`servers ${round}`), round).finally(() => calm.abort()),
      ]);
      log.rolls.push(...(await settledRolls(world)));
      onRound(round, log);
    }
    stopTraffic();
    await quiet(world);
    await readLedgers(world);
    readRuns(log, runsFileIn(folder));
    // A copy, as closing the clients would settle the calls that are left.
    return structuredClone(log);
  } catch (error) {
    log.incidents.push(`The run broke off: ${(error as Error).stack}`);
    readRuns(log, runsFileIn(folder));
    return log;
  } finally {
    stopTraffic();
    await world.close();
  }
}
