import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';

/** `up` is from the client to the server. */
export type Direction = 'up' | 'down';

/** One direction of a connection. It keeps order, and passes backpressure on. */
class Flow {
  stalled = false;
  private readonly queue: { chunk: Buffer | undefined; dueAt: number }[] = [];
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly from: Socket,
    private readonly to: Socket,
    delayMs: () => number,
    inspect: (chunk: Buffer) => void,
  ) {
    const add = (chunk?: Buffer) => {
      if (chunk) inspect(chunk);
      this.queue.push({ chunk, dueAt: performance.now() + delayMs() });
      this.pump();
    };
    from.on('data', add).on('end', add);
    to.on('drain', () => this.pump()).on('close', () => clearTimeout(this.timer));
  }

  pump(): void {
    clearTimeout(this.timer);
    if (this.to.destroyed) return;
    while (!this.stalled && this.queue.length > 0) {
      const { chunk, dueAt } = this.queue[0];
      const waitMs = dueAt - performance.now();
      if (waitMs > 0) {
        this.timer = setTimeout(() => this.pump(), waitMs);
        break;
      }
      this.queue.shift();
      if (chunk) this.to.write(chunk);
      else this.to.end();
    }
    if (this.queue.length > 64 || this.to.writableNeedDrain) this.from.pause();
    else this.from.resume();
  }
}

export class ProxiedConnection {
  /** Whether the client has subscribed to anything, if it is a Redis client. */
  subscriber = false;
  private readonly flows: Record<Direction, Flow>;

  constructor(
    private readonly client: Socket,
    private readonly server: Socket,
    proxy: FaultProxy,
  ) {
    const inspect = (direction: Direction) => (chunk: Buffer) => {
      if (direction === 'up' && !this.subscriber) {
        this.subscriber = /\r\n[sp]?subscribe\r\n/i.test(chunk.toString('latin1', 0, 256));
      }
      proxy.onData?.(chunk, direction, this);
    };
    this.flows = {
      up: new Flow(client, server, () => proxy.delayMs, inspect('up')),
      down: new Flow(server, client, () => proxy.delayMs, inspect('down')),
    };
    for (const socket of [client, server]) socket.on('error', () => this.cut());
  }

  /** Closes both ends. What was held back is lost. */
  cut(): void {
    this.client.destroy();
    this.server.destroy();
  }

  /** Holds bytes back and stays open: in one direction, or in both. */
  stall(direction?: Direction): void {
    for (const flow of direction ? [this.flows[direction]] : Object.values(this.flows)) flow.stalled = true;
  }

  heal(): void {
    for (const flow of Object.values(this.flows)) {
      flow.stalled = false;
      flow.pump();
    }
  }
}

/** A TCP proxy between two loopback ports, with faults on demand. */
export class FaultProxy {
  readonly host = '127.0.0.1';
  readonly connections = new Set<ProxiedConnection>();
  port = 0;
  delayMs = 0;
  /** Sees each chunk before it is passed on, and may cut or stall its connection. */
  onData: ((chunk: Buffer, direction: Direction, connection: ProxiedConnection) => void) | undefined;
  private refusing = false;
  private stalling: { direction: Direction | undefined } | undefined;
  private readonly listener = createServer({ allowHalfOpen: true, noDelay: true }, (client) =>
    this.accept(client),
  );

  /** A change of `targetPort` applies to new connections. */
  constructor(public targetPort: number) {}

  /** For a proxy in front of Redis. */
  get url(): string {
    return `redis://${this.host}:${this.port}`;
  }

  async listen(): Promise<void> {
    await once(this.listener.listen(0, this.host), 'listening');
    this.port = (this.listener.address() as AddressInfo).port;
  }

  /** Closes the open connections. New ones get through. */
  cut(): void {
    for (const connection of this.connections) connection.cut();
  }

  /** Closes the open connections, and resets new ones until `heal`. */
  refuse(): void {
    this.refusing = true;
    this.cut();
  }

  /** Holds back the bytes of open and new connections until `heal`. */
  stall(direction?: Direction): void {
    this.stalling = { direction };
    for (const connection of this.connections) connection.stall(direction);
  }

  /** Delays each direction by `ms` until `heal`. */
  delay(ms: number): void {
    this.delayMs = ms;
  }

  heal(): void {
    this.refusing = false;
    this.stalling = undefined;
    this.delayMs = 0;
    for (const connection of this.connections) connection.heal();
  }

  async close(): Promise<void> {
    this.refuse();
    if (this.listener.listening) await once(this.listener.close(), 'close');
  }

  private accept(client: Socket): void {
    if (this.refusing) return void client.on('error', () => {}).resetAndDestroy();
    const server = connect({ host: this.host, port: this.targetPort, allowHalfOpen: true, noDelay: true });
    const connection = new ProxiedConnection(client, server, this);
    if (this.stalling) connection.stall(this.stalling.direction);
    this.connections.add(connection);
    let open = 2;
    for (const socket of [client, server]) {
      socket.once('close', () => --open === 0 && this.connections.delete(connection));
    }
  }
}

/** Starts a proxy to a loopback port. End it with `close`. */
export async function startProxy(targetPort: number): Promise<FaultProxy> {
  const proxy = new FaultProxy(targetPort);
  await proxy.listen();
  return proxy;
}
