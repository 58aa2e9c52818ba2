import { FAILURES, type FailureKind, type Verdict } from './checker.js';
import type { Log } from './log.js';

const EXAMPLES = 5;

type Row = [label: string, value: number | string];

function tally(names: string[]): Row[] {
  return [...new Set(names)]
    .sort()
    .map((name) => [`  ${name}`, names.filter((other) => other === name).length]);
}

function spread(times: (number | undefined)[]): string {
  const sorted = times.filter((ms) => ms !== undefined).sort((a, b) => a - b);
  if (sorted.length === 0) return 'not measured';
  const seconds = (ms: number) => `${(ms / 1000).toFixed(2)} s`;
  return `median ${seconds(sorted[sorted.length >> 1])}, longest ${seconds(sorted.at(-1)!)}`;
}

export function report({ faults, events, calls }: Log, { failures, counts }: Verdict): string {
  const outcomes = calls.flatMap((call) =>
    call.outcomes.map((one) => ('code' in one ? one.code : 'success')),
  );
  const kinds = Object.keys(FAILURES) as FailureKind[];
  const rows: Row[] = [
    ['Faults', faults.length],
    ...tally(faults.map(({ name }) => name)),
    ['Events acknowledged', events.filter(({ ackedAt }) => ackedAt !== undefined).length],
    ['Deliveries', counts.deliveries],
    ['Gaps on channels with history', counts.gapsWithHistory],
    ['Other gaps', counts.gapsWithoutHistory],
    ['Deliveries missed, with a gap', counts.missedWithGap],
    ['Events that a failover lost before replication', counts.unreplicated],
    ['  their deliveries missed with no gap', counts.unreplicatedWithoutGap],
    ['Calls', calls.length],
    ...tally(outcomes),
    [
      'Retried calls that outlived their connection',
      calls.filter((call) => call.retry && call.interrupted).length,
    ],
    ['From Redis back to delivery', spread(faults.map(({ resumedInMs }) => resumedInMs))],
    ['From a kill to its members parting', spread(faults.map(({ partedInMs }) => partedInMs))],
    ...kinds.map((kind): Row => [FAILURES[kind], failures[kind]?.length ?? 0]),
  ];
  const width = Math.max(...rows.map(([label]) => label.length));
  return [
    ...rows.map(([label, value]) => `${label.padEnd(width)}  ${value.toLocaleString('en')}`),
    ...kinds.flatMap(
      (kind) => failures[kind]?.slice(0, EXAMPLES).map((line) => `${FAILURES[kind]}: ${line}`) ?? [],
    ),
  ].join('\n');
}
