import { engineOf, type TestApp } from './engine-of.js';

/** An event, and what handles it. */
export interface RouteInfo {
  /** The full name, with its namespace. */
  event: string;
  /** The name of the class. */
  class: string;
  /** The name of the method. */
  method: string;
  /** For an event of a channel class: its pattern. */
  channel?: string;
}

/** Lists every event that the app handles. */
export function routesOf(app: TestApp): RouteInfo[] {
  return engineOf(app).routes.map(({ route, owner, method, pattern }) => ({
    event: route,
    class: owner.name,
    method,
    ...(pattern === undefined ? {} : { channel: pattern }),
  }));
}
