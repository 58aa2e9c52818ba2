// Usage: node scripts/run.js FILE.ts [arguments]. Runs a TypeScript program that may start Redis.
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { installPackages, installPrograms } from './lib/install.js';

installPrograms(['redis-server']);
installPackages();
const { compileProgram } = await import('./lib/program.js');
const program = await compileProgram(resolve(process.argv[2]));
process.argv.splice(1, 2, program);
process.setSourceMapsEnabled(true);
await import(pathToFileURL(program).href);
