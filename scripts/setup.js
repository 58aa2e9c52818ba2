// Installs the npm packages, and with --programs also Redis, Chromium and OpenSSL, where they are missing.
import { installPackages, installPrograms } from './lib/install.js';

if (process.argv.includes('--programs')) installPrograms();
installPackages();
