import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { Server as TlsServer } from 'node:tls';

/** Past this many, Node drops a request's headers. */
const DEFAULT_MAX_HEADERS = 1000;

/** Each returns whether it has taken the request. */
export interface Taps {
  upgrade(request: IncomingMessage, socket: Socket, head: Buffer): boolean;
  request(request: IncomingMessage, response: ServerResponse): boolean;
}

/**
 * With no `upgrade` listener, Node serves a request such as `Upgrade: h2c` as a plain one. Ours must not change
 * that, so the request goes back to the server, without its wish to upgrade.
 */
function servePlainly(server: Server, request: IncomingMessage, socket: Socket, head: Buffer): void {
  const lines = [`${request.method} ${request.url} HTTP/${request.httpVersion}`];
  const { rawHeaders } = request;
  // Had its Content-Length been dropped, the body would be read as a request of its own.
  if (rawHeaders.length / 2 >= (server.maxHeadersCount || DEFAULT_MAX_HEADERS)) return void socket.destroy();
  for (let index = 0; index < rawHeaders.length; index += 2) {
    const name = rawHeaders[index]!;
    if (name.toLowerCase() !== 'upgrade') lines.push(`${name}: ${rawHeaders[index + 1]}`);
  }
  socket.unshift(Buffer.concat([Buffer.from(`${lines.join('\r\n')}\r\n\r\n`, 'latin1'), head]));
  const event = server instanceof TlsServer ? 'secureConnection' : 'connection';
  // The app's listeners know this socket already, and would add to it with each request. Node's own starts a parser.
  const parse = server.listeners(event).find(({ name }) => name === 'connectionListener');
  if (parse) Reflect.apply(parse, server, [socket]);
  else server.emit(event, socket);
}

/**
 * Takes our requests before any listener of the app's server sees them, and gives the function that undoes it.
 * A listener would not do: Socket.IO, Nest's ws gateways and graphql-ws each destroy upgrades that are not theirs.
 */
export function tapServer(server: Server, taps: Taps): () => void {
  const emit = server.emit.bind(server) as (event: string, ...args: unknown[]) => boolean;
  const own = Object.getOwnPropertyDescriptor(server, 'emit');
  let active = true;
  const tapped = (event: string, ...args: unknown[]): boolean => {
    const taken =
      active &&
      ((event === 'upgrade' && taps.upgrade(...(args as Parameters<Taps['upgrade']>))) ||
        (event === 'request' && taps.request(...(args as Parameters<Taps['request']>))));
    return taken || emit(event, ...args);
  };
  // Node emits `upgrade` only while it has a listener.
  const onForeignUpgrade = (request: IncomingMessage, socket: Socket, head: Buffer): void => {
    if (server.listenerCount('upgrade') === 1) servePlainly(server, request, socket, head);
  };
  server.emit = tapped;
  server.on('upgrade', onForeignUpgrade);

  return () => {
    active = false;
    server.off('upgrade', onForeignUpgrade);
    // Somebody who wrapped it after us still calls ours, which now passes everything on.
    if (server.emit !== tapped) return;
    if (own) Object.defineProperty(server, 'emit', own);
    else Reflect.deleteProperty(server, 'emit');
  };
}
