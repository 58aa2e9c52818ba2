// Builds dist/: the package as ESM and CommonJS, the client for a script tag, and the sample.
import { build } from './lib/dist.js';
import { installPackages } from './lib/install.js';
import { fail } from './lib/project.js';

// Under `prepare` the package manager is in the middle of installing, and must not be started again.
if (process.env.npm_lifecycle_event === 'build') installPackages();
await build().catch((error) => fail(error.message));
