import type { RedisOptions } from 'ioredis';
import { fork, type ChildProcess } from 'node:child_process';
import { on, once } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { startProxy, type FaultProxy } from '../support/fault-proxy.js';
import type { RedisSentinel } from '../support/redis-sentinel.js';
import type { Log } from './log.js';

export interface Setup {
  name: string;
  worker: boolean;
  redis: RedisOptions;
  runsFile: string;
}

export type Order =
  | { publish: [id: number, target: string][] }
  | { probe: { from: string; sentAt: number }; targets: string[] }
  | { listOnline: true };

export type Report = { port: number } | { acked: number[] } | { online: string[] };

export interface Site {
  program: string;
  /** Takes each process's output, and the record of handler runs. */
  folder: string;
  redis: RedisSentinel;
  log: Log;
}

export const runsFileIn = (folder: string) => join(folder, 'runs.txt');

/** A place for one process of the app, which can be ended and started again. It reaches Redis through proxies. */
export class Instance {
  /** Changes with each start. */
  name = '';
  port = 0;
  /** Whether a load balancer would send clients here. */
  ready = false;
  /** Whether it takes orders, which it does while it drains too. */
  running = false;
  /** One for each Redis server. */
  proxies: FaultProxy[] = [];
  private child: ChildProcess | undefined;
  private starts = 0;

  constructor(
    private readonly place: string,
    private readonly site: Site,
    private readonly worker = false,
  ) {}

  async start(): Promise<void> {
    const { program, folder, redis, log } = this.site;
    if (this.starts === 0)
      this.proxies = await Promise.all(redis.servers.map(({ port }) => startProxy(port)));
    const name = (this.name = `${this.place}${++this.starts}`);
    const natMap = Object.fromEntries(
      this.proxies.map(({ host, port, targetPort }) => [`${host}:${targetPort}`, { host, port }]),
    );
    const setup: Setup = {
      name,
      worker: this.worker,
      redis: { ...redis.options, natMap },
      runsFile: runsFileIn(folder),
    };
    const output = openSync(join(folder, `${name}.log`), 'w');
    const child = fork(program, [JSON.stringify(setup)], {
      execArgv: [],
      env: { ...process.env, NO_COLOR: '1' },
      stdio: ['ignore', output, output, 'ipc'],
    });
    closeSync(output);
    this.child = child;
    await new Promise<void>((resolve, reject) => {
      child.on('message', (report: Report) => {
        if ('acked' in report) for (const id of report.acked) log.events[id].ackedAt = performance.now();
        if (!('port' in report)) return;
        this.port = report.port;
        this.ready = this.running = true;
        resolve();
      });
      child.on('exit', (code, signal) => {
        if (this.ready) log.incidents.push(`${name} ended by itself with ${code ?? signal}`);
        this.ready = this.running = false;
        reject(new Error(`${name} did not start. Its output is in ${folder}`));
      });
    });
  }

  /** What a process that has gone cannot take is never acknowledged. */
  order(order: Order): void {
    if (this.running) this.child!.send(order, () => {});
  }

  async onlineUsers(): Promise<string[]> {
    this.order({ listOnline: true });
    for await (const [report] of on(this.child!, 'message', { signal: AbortSignal.timeout(15_000) })) {
      if ('online' in report) return report.online;
    }
    return [];
  }

  signal(signal: 'SIGSTOP' | 'SIGCONT'): void {
    this.child?.kill(signal);
  }

  async stop(signal: 'SIGKILL' | 'SIGTERM'): Promise<void> {
    const { child } = this;
    if (!child || child.exitCode !== null || child.signalCode !== null) return;
    this.ready = false;
    child.kill(signal);
    await once(child, 'exit', { signal: AbortSignal.timeout(20_000) });
  }

  async close(): Promise<void> {
    await this.stop('SIGKILL');
    await Promise.all(this.proxies.map((proxy) => proxy.close()));
  }
}
