import type { INestApplicationContext } from '@nestjs/common';
import { Engine } from '../engine.js';

/** An app, or a testing module. */
export type TestApp = Pick<INestApplicationContext, 'get'>;

export function engineOf(app: TestApp): Engine {
  let engine: Engine;
  try {
    engine = app.get(Engine, { strict: false });
  } catch (cause) {
    throw new Error('The app has no RealtimeModule. Add RealtimeModule.forRoot() to its imports.', { cause });
  }
  if (!engine.running) throw new Error('The app is not running. Call "await app.init()" first.');
  return engine;
}
