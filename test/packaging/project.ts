import { type ChildProcess, execFile, fork } from 'node:child_process';
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { constants, setPriority, tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { ensureBuilt, root } from '../support/build.js';

/** Installs take this long only on a cold cache and a loaded machine. */
export const SLOW = 600_000;

// `npm test` passes on where this checkout is, and a nested npm would believe it.
const OURS =
  /^(npm_(package|lifecycle)_|npm_config_(local_prefix|loglevel)$|INIT_CWD$|REDIS_URL$|JEST_|FORCE_COLOR$)/;
const inherited = Object.fromEntries(Object.entries(process.env).filter(([name]) => !OURS.test(name)));
const env = { ...inherited, NO_COLOR: '1', NODE_ENV: undefined };

/** A folder outside the checkout, which can resolve none of its packages. */
export class Project {
  readonly folder = realpathSync(mkdtempSync(join(tmpdir(), 'realtime-packaging-')));
  private readonly children: ChildProcess[] = [];

  path(file: string) {
    return join(this.folder, file);
  }

  read(file: string) {
    return readFileSync(this.path(file), 'utf8');
  }

  write(file: string, content: string) {
    mkdirSync(dirname(this.path(file)), { recursive: true });
    writeFileSync(this.path(file), content);
  }

  /** Runs a program to its end, whether or not it fails. */
  attempt(command: string, args: string[], moreEnv = {}) {
    return new Promise<{ ok: boolean; stdout: string; output: string }>((resolve) => {
      const options = { cwd: this.folder, env: { ...env, ...moreEnv }, timeout: SLOW, maxBuffer: 2 ** 26 };
      const { pid } = execFile(command, args, options, (error, stdout, stderr) =>
        resolve({ ok: !error, stdout, output: stdout + stderr }),
      );
      // Installs and compilers would starve the suites beside them, which have real timeouts.
      if (pid !== undefined) setPriority(pid, constants.priority.PRIORITY_LOW);
    });
  }

  async run(command: string, ...args: string[]) {
    const { ok, stdout, output } = await this.attempt(command, args);
    if (!ok) throw new Error(`Failed: ${command} ${args.join(' ')}\n${output}`);
    return stdout;
  }

  /** Copies in one of the apps beside this file, and installs its packages. */
  async create(app: 'server' | 'frontend', type: 'module' | 'commonjs', packages: string[]) {
    cpSync(join(root, 'test/packaging/apps', app), this.folder, { recursive: true });
    this.write('package.json', JSON.stringify({ name: app, private: true, type }));
    await this.install(...packages);
  }

  install(...packages: string[]) {
    return this.run('npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', ...packages);
  }

  /** Copies in the checkout's files as they are now, without those that git ignores. */
  async copyCheckout() {
    const files = await this.run(
      'git',
      '-C',
      root,
      'ls-files',
      '-z',
      '--cached',
      '--others',
      '--exclude-standard',
    );
    for (const file of files.split('\0')) {
      if (file && existsSync(join(root, file))) cpSync(join(root, file), this.path(file));
    }
  }

  /** Packs the checkout into this folder, and gives the tarball's path and contents. */
  async pack() {
    await ensureBuilt();
    const [{ filename, files }] = JSON.parse(await this.run('npm', 'pack', root, '--json'));
    return { tarball: this.path(filename), files: (files as { path: string }[]).map(({ path }) => path) };
  }

  /** Starts a Node program, which `remove` ends if it has not ended before. */
  start(file: string, execArgv: string[] = [], moreEnv = {}) {
    const child = fork(this.path(file), {
      cwd: this.folder,
      env: { ...env, ...moreEnv },
      execArgv,
      silent: true,
    });
    this.children.push(child);
    const program = { child, output: '' };
    for (const stream of [child.stdout!, child.stderr!])
      stream.on('data', (chunk) => (program.output += chunk));
    return program;
  }

  remove() {
    for (const child of this.children) child.kill('SIGKILL');
    rmSync(this.folder, { recursive: true, force: true });
  }
}
