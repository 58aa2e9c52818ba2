// Installs, builds and serves the sample, in this process, so that signals reach its shutdown hooks.
import { build } from './lib/dist.js';
import { installPackages } from './lib/install.js';

installPackages();
await build();
await import(new URL('../dist/sample/main.js', import.meta.url).href);
