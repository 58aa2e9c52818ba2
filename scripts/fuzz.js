// Usage: npm run fuzz -- [minutes]. Runs every *.fuzz.spec.ts with fresh seeds until the time is up or one fails.
import { randomInt } from 'node:crypto';
import { fail, run } from './lib/project.js';

const minutes = Number(process.argv[2] ?? 10);
if (!(minutes > 0 && Number.isFinite(minutes))) fail('Usage: npm run fuzz -- [minutes]');

const FUZZ_RUNS = process.env.FUZZ_RUNS ?? '2000';
const jest = ['run', '--silent', 'jest', '--', '--testTimeout=600000', 'fuzz.spec.ts'];
const deadline = Date.now() + minutes * 60_000;
let rounds = 0;
do {
  const FUZZ_SEED = String(randomInt(2 ** 31));
  const settings = `FUZZ_SEED=${FUZZ_SEED} FUZZ_RUNS=${FUZZ_RUNS}`;
  console.log(`Round ${++rounds}: ${settings}`);
  if (!run('npm', jest, { env: { ...process.env, FUZZ_SEED, FUZZ_RUNS } })) {
    fail(`To repeat the failure:\n\n  ${settings} npm ${jest.join(' ')}\n`);
  }
} while (Date.now() < deadline);
console.log(`No failure in ${rounds} rounds.`);
