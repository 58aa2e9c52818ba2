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

/** Longer than the wait for a dead instance's claims, and for the check of a quiet channel. */
const SETTLE_MS = 25_000;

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

/** Looks until the checker has nothing against what it sees, or the time is up, and gives the last look. */
async function lookUntilClean(ms: number, everyMs: number, look: () => Promise<Log>): Promise<Log> {
  const deadline = performance.now() + ms;
  for (;;) {
    await sleep(everyMs);
    const log = await look();
    const { lost, unsettled, wrongRoll } = check(log).failures;
    if (!(lost ?? unsettled ?? wrongRoll) || performance.now() > deadline) return log;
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
      const look = async () => ({ ...emptyLog([]), rolls: await callRolls(world) });
      log.rolls.push(...(await lookUntilClean(PART_LIMIT_MS, 250, look)).rolls);
      onRound(round, log);
    }
    stopTraffic();
    await lookUntilClean(SETTLE_MS, 1000, async () => {
      await readLedgers(world);
      return log;
    });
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
