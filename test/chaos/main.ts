import { randomInt } from 'node:crypto';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { fail, root } from '../../scripts/lib/project.js';
import { check, type FailureKind } from './checker.js';
import { report } from './report.js';
import { run } from './run.js';

const FULL_ROUNDS = 5;
/** A run of the full length that stays below these has proved too little. */
const MIN_FAULTS = 100;
const MIN_DELIVERIES = 1_000_000;
const TIMED: string[] = ['slowResume', 'slowPart'] satisfies FailureKind[];

const USAGE = `Usage: npm run chaos -- [options]

  --seed text   Decides the faults, their order and their lengths. Default: a random one
  --rounds ${FULL_ROUNDS}    Each has every kind of fault, and takes under a minute
  --untimed     Reports how long recoveries took, but does not fail on it: for a machine that is busy`;

function readFlags() {
  try {
    const { values } = parseArgs({
      options: {
        seed: { type: 'string', default: String(randomInt(1_000_000)) },
        rounds: { type: 'string', default: String(FULL_ROUNDS) },
        untimed: { type: 'boolean', default: false },
      },
    });
    if (!/^[1-9]\d*$/.test(values.rounds)) throw new Error('--rounds takes a whole number from 1');
    return { ...values, rounds: Number(values.rounds) };
  } catch (error) {
    return fail(`${(error as Error).message}\n\n${USAGE}`) as never;
  }
}

// An exit ends Redis and the instances too, which a signal alone would not.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1));

const { seed, rounds, untimed } = readFlags();
mkdirSync(join(root, '.tmp'), { recursive: true });
const folder = mkdtempSync(join(root, '.tmp/chaos-'));
console.log(`Seed ${seed}`);
const log = await run({
  seed,
  rounds,
  folder,
  onRound: (round, { faults }) =>
    console.log(`Round ${round} of ${rounds}: ${faults.length} faults in ${Math.round(process.uptime())} s`),
});
const verdict = check(log);
console.log(`\n${report(log, verdict)}`);

if (Object.keys(verdict.failures).some((kind) => !(untimed && TIMED.includes(kind)))) {
  writeFileSync(join(folder, 'log.json'), JSON.stringify(log));
  fail(`The run failed. Its log and the instances' output are in ${folder}`);
}
rmSync(folder, { recursive: true });
if (rounds >= FULL_ROUNDS && (log.faults.length < MIN_FAULTS || verdict.counts.deliveries < MIN_DELIVERIES)) {
  fail(`A full run needs ${MIN_FAULTS} faults and ${MIN_DELIVERIES} deliveries. Give it more rounds.`);
}
