// The least that a server on `ws` can spend on this work: it parses and routes each request, encodes and frames a
// broadcast once, and writes to a socket once a turn. It has no limits, heartbeat, or order between channels.
import { Redis } from 'ioredis';
import { once } from 'node:events';
import type { AddressInfo, Socket } from 'node:net';
import { WebSocket, WebSocketServer } from 'ws';
import type { Message, Publication, Subscription } from './messages.js';
import { announce } from './probe.js';

class Client extends WebSocket {
  socket!: Socket;
  channels: Channel[] = [];
  replies = '';
  due: Buffer | undefined;
}

interface Channel {
  name: string;
  clients: Set<Client>;
  events: string;
}

const { REDIS_URL } = process.env;
const publisher = REDIS_URL ? new Redis(REDIS_URL, { enableAutoPipelining: true }) : undefined;
const subscriber = publisher?.duplicate().on('message', deliver);
const channels = new Map<string, Channel>();
let dueChannels: Channel[] = [];
let dueReplies: Client[] = [];

function flushSoon(): void {
  if (dueChannels.length + dueReplies.length === 0) setImmediate(flush);
}

function send(client: Client, event: string): void {
  flushSoon();
  if (client.replies === '') dueReplies.push(client);
  client.replies += client.replies === '' ? event : `,${event}`;
}

function deliver(name: string, event: string): void {
  const channel = channels.get(name);
  if (!channel) return;
  flushSoon();
  if (channel.events === '') dueChannels.push(channel);
  channel.events += channel.events === '' ? event : `,${event}`;
}

function flush(): void {
  const clients: Client[] = [];
  for (const client of dueReplies) {
    client.due = frame(client.replies);
    client.replies = '';
    clients.push(client);
  }
  for (const channel of dueChannels) {
    const shared = frame(channel.events);
    channel.events = '';
    for (const client of channel.clients) {
      if (!client.due) clients.push(client);
      client.due = client.due ? Buffer.concat([client.due, shared]) : shared;
    }
  }
  dueReplies = [];
  dueChannels = [];
  for (const client of clients) {
    if (client.readyState === WebSocket.OPEN) client.socket.write(client.due!);
    client.due = undefined;
  }
}

function frame(events: string): Buffer {
  const text = `[${events}]`;
  const length = Buffer.byteLength(text);
  const header = length < 126 ? 2 : length < 65_536 ? 4 : 10;
  const bytes = Buffer.allocUnsafe(header + length);
  bytes[0] = 0x81;
  bytes[1] = header === 2 ? length : header === 4 ? 126 : 127;
  if (header === 4) bytes.writeUInt16BE(length, 2);
  if (header === 10) bytes.writeBigUInt64BE(BigInt(length), 2);
  bytes.write(text, header);
  return bytes;
}

function subscribe({ channel: name }: Subscription, client: Client): unknown {
  const known = channels.get(name);
  const channel = known ?? { name, clients: new Set(), events: '' };
  channels.set(name, channel);
  channel.clients.add(client);
  // Unlike push, concat reserves no room for more.
  client.channels = client.channels.concat(channel);
  return known ? undefined : subscriber?.subscribe(name);
}

function publish({ channel, text }: Publication): unknown {
  const event = JSON.stringify(['message', { channel, data: { text } }]);
  return publisher ? publisher.publish(channel, event) : deliver(channel, event);
}

const routes = new Map<string, (data: never, client: Client) => unknown>([
  ['echo', (data: Message) => data],
  ['websocket_rails.subscribe', subscribe],
  ['publish', publish],
]);

function reply(client: Client, name: string, id: number, data?: unknown): void {
  send(client, JSON.stringify([name, { id, success: true, data }]));
}

function onMessage(this: WebSocket, message: Buffer): void {
  const client = this as Client;
  const [name, { id, data }] = JSON.parse(message.toString());
  const result = routes.get(name)!(data as never, client);
  if (id === undefined) return;
  if (result instanceof Promise) void result.then(() => reply(client, name, id));
  else reply(client, name, id, result);
}

function onClose(this: WebSocket): void {
  for (const channel of (this as Client).channels) {
    channel.clients.delete(this as Client);
    if (channel.clients.size > 0) continue;
    channels.delete(channel.name);
    void subscriber?.unsubscribe(channel.name);
  }
}

function ignore(): void {}

const server = new WebSocketServer({ host: '127.0.0.1', port: 0, WebSocket: Client, clientTracking: false });
server.on('connection', (client, request) => {
  client.socket = request.socket;
  client.on('message', onMessage).on('close', onClose).on('error', ignore);
  send(client, '["client_connected",{}]');
});
await once(server, 'listening');
announce((server.address() as AddressInfo).port);
