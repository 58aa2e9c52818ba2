import { request, type IncomingMessage } from 'node:http';
import { createInterface } from 'node:readline';
import { WebSocket } from 'ws';
import { afterTest } from './cleanup.js';
import { until } from './until.js';

export const TRANSPORTS = ['websocket', 'event-stream'] as const;
export type Transport = (typeof TRANSPORTS)[number];

/** An event from the server: its name and its attributes. */
export interface Received {
  name: string;
  id?: unknown;
  success?: boolean;
  data?: any;
  channel?: string;
  offset?: number;
  position?: { epoch: string; offset: number };
  recovered?: boolean;
}

export interface PeerOptions {
  transport?: Transport;
  /** Sent as the `token` query value. */
  token?: string;
  headers?: Record<string, string>;
  /** Default: ours. An empty list makes it a websocket-rails client. */
  protocols?: string[];
  /** Default: true. */
  answerPings?: boolean;
}

/** A client that speaks the wire protocol by hand, on either transport, and keeps all that it receives. */
export abstract class Peer {
  readonly received: Received[] = [];
  /** The server's frames, as text. */
  readonly frames: string[] = [];
  closed: { code: number; reason: string } | undefined;
  /** Set if the server answered with an HTTP error. */
  status: number | undefined;
  private lastId = 0;

  constructor(private readonly options: PeerOptions) {
    afterTest(() => this.drop());
  }

  /** Sends one frame as it is. */
  abstract sendText(text: string): void;
  abstract close(): void;
  /** Ends the link with no goodbye. */
  abstract drop(): void;
  abstract stopReading(): void;
  abstract resumeReading(): void;

  get greeting() {
    return this.received[0]?.data;
  }

  get id(): string {
    return this.greeting.connection_id;
  }

  send(name: string, attributes: object = {}): void {
    this.sendText(JSON.stringify([name, attributes]));
  }

  /** Sends an event with a new id, and gives its reply. */
  call(name: string, data?: unknown, attributes: object = {}): Promise<Received> {
    const id = ++this.lastId;
    this.send(name, { id, data, ...attributes });
    return this.reply(id);
  }

  reply(id: unknown): Promise<Received> {
    return this.first((event) => event.success !== undefined && event.id === id, `reply to ${String(id)}`);
  }

  subscribe(channel: unknown, since?: unknown): Promise<Received> {
    return this.call('websocket_rails.subscribe', { channel, since });
  }

  /** The events of this name so far, replies left out. */
  events(name: string): Received[] {
    return this.received.filter((event) => event.name === name && event.success === undefined);
  }

  data(name: string): any[] {
    return this.events(name).map(({ data }) => data);
  }

  /** Waits for the first event of this name. */
  event(name: string): Promise<Received> {
    return this.first((event) => event.name === name && event.success === undefined, name);
  }

  /** Resolves once the server has run all that was sent, and all that it had sent by then is here. */
  async settle(): Promise<void> {
    await this.call('websocket_rails.unsubscribe', { channel: 'never-subscribed' });
  }

  async whenClosed(): Promise<{ code: number; reason: string }> {
    await until(() => this.closed !== undefined);
    return this.closed!;
  }

  protected onFrame(text: string): void {
    this.frames.push(text);
    for (const [name, attributes] of JSON.parse(text)) {
      // It differs from run to run, and only Redis has it. `frames` keeps it.
      delete attributes.serial;
      if (name === 'websocket_rails.close') this.closed ??= attributes.data;
      else this.received.push({ name, ...attributes });
      const answer = name === 'websocket_rails.ping' && this.options.answerPings !== false;
      if (answer) this.send('websocket_rails.pong', { data: {} });
    }
  }

  private async first(matches: (event: Received) => boolean, what: string): Promise<Received> {
    await until(() => this.received.some(matches) || this.closed !== undefined).catch(() => {});
    const found = this.received.find(matches);
    if (found) return found;
    const state = JSON.stringify({ closed: this.closed, status: this.status, last: this.received.slice(-5) });
    throw new Error(`No ${what}: ${state.slice(0, 2000)}`);
  }
}

export class WebSocketPeer extends Peer {
  readonly ws: WebSocket;

  constructor(url: string, options: PeerOptions) {
    super(options);
    this.ws = new WebSocket(url, options.protocols ?? ['realtime.v1'], { headers: options.headers });
    this.ws.on('message', (data: Buffer) => this.onFrame(data.toString()));
    this.ws.on('close', (code, reason) => (this.closed ??= { code, reason: reason.toString() }));
    this.ws.on('unexpected-response', (_request, response) => {
      this.status = response.statusCode;
      this.ws.terminate();
    });
    this.ws.on('error', () => {});
  }

  sendText(text: string): void {
    if (this.ws.readyState === WebSocket.CONNECTING) this.ws.once('open', () => this.ws.send(text));
    else this.ws.send(text);
  }

  close(): void {
    this.ws.close(1000);
  }

  drop(): void {
    this.ws.terminate();
  }

  stopReading(): void {
    this.ws.pause();
  }

  resumeReading(): void {
    this.ws.resume();
  }
}

export class EventStreamPeer extends Peer {
  /** The status of each POST so far. */
  readonly statuses: number[] = [];
  private readonly stream;
  private response: IncomingMessage | undefined;
  private readonly outbox: string[] = [];
  private posting = false;
  private sequence = 0;

  constructor(
    private readonly url: string,
    options: PeerOptions,
  ) {
    super(options);
    const end = () => (this.closed ??= { code: 1006, reason: '' });
    const headers = { accept: 'text/event-stream', ...options.headers };
    this.stream = request(url, { headers, agent: false }, (response) => {
      this.response = response.on('error', end).on('close', () => setImmediate(end));
      if (response.statusCode !== 200) this.status = response.statusCode;
      createInterface(response)
        .on('error', end)
        .on('line', (line) => {
          if (line.startsWith('data:')) this.onLine(line);
        });
    });
    this.stream.on('error', end).end();
  }

  sendText(text: string): void {
    this.outbox.push(text);
    void this.flush();
  }

  close(): void {
    this.drop();
  }

  drop(): void {
    this.closed ??= { code: 1006, reason: '' };
    this.stream.destroy();
  }

  stopReading(): void {
    this.response!.pause();
  }

  resumeReading(): void {
    this.response!.resume();
  }

  private onLine(line: string): void {
    this.onFrame(line.slice('data:'.length));
    void this.flush();
  }

  /** One POST at a time, of about 64 KiB at most unless it is one event. */
  private async flush(): Promise<void> {
    if (this.posting || !this.greeting) return;
    this.posting = true;
    while (this.outbox.length > 0 && !this.closed) {
      let length = 0;
      const end = this.outbox.findIndex((text, index) => (length += text.length) > 65_536 && index > 0);
      const body = `[${this.outbox.splice(0, end < 0 ? Infinity : end).join(',')}]`;
      const headers = {
        'realtime-secret': this.greeting.secret,
        'realtime-sequence': String(this.sequence + 1),
      };
      await until(async () => {
        const status = await fetch(this.url, { method: 'POST', headers, body }).then(
          (response) => response.status,
          () => 0,
        );
        this.statuses.push(status);
        if (status === 204) this.sequence++;
        return status !== 429 || this.closed !== undefined;
      }, 60_000);
    }
    this.posting = false;
  }
}

/** Starts to connect to an endpoint's `http://` URL. */
export function openPeer(url: string, options: PeerOptions = {}): Peer {
  const target = options.token === undefined ? url : `${url}?token=${encodeURIComponent(options.token)}`;
  return options.transport === 'event-stream'
    ? new EventStreamPeer(target, options)
    : new WebSocketPeer(target.replace('http', 'ws'), options);
}

/** Resolves once it has been greeted. */
export async function connectPeer(url: string, options?: PeerOptions): Promise<Peer> {
  const peer = openPeer(url, options);
  await peer.event('client_connected');
  return peer;
}
