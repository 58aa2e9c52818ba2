import { expect, test } from '@jest/globals';
import { execFile } from 'node:child_process';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

test('a contract checks names and payloads, and untyped use needs no casts', async () => {
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
  const project = fileURLToPath(new URL('tsconfig.json', import.meta.url));
  const result = await new Promise((resolve) =>
    execFile(process.execPath, [tsc, '-p', project], (error, output) => resolve({ output, failed: !!error })),
  );
  expect(result).toEqual({ output: '', failed: false });
}, 90_000);
