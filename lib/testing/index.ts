export { connectTestClient, type TestClientOptions } from './connect-test-client.js';
export { nextEvent, type NextEventOptions } from './next-event.js';
export { routesOf, type RouteInfo } from './routes-of.js';
