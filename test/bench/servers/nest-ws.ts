import { Module, UseGuards, UsePipes, ValidationPipe } from '@nestjs/common';
import { WsAdapter } from '@nestjs/platform-ws';
import { ConnectedSocket, MessageBody, SubscribeMessage, WebSocketGateway } from '@nestjs/websockets';
import type { WebSocket } from 'ws';
import type { Message, Publication, Subscription } from './messages.js';
import { AdmitGuard, MessageDto, serve } from './nest.js';

const reply = (data: unknown) => ({ event: 'reply', data });

@WebSocketGateway({ path: '/websocket' })
class BenchGateway {
  private readonly rooms = new Map<string, Set<WebSocket>>();

  handleDisconnect(socket: WebSocket) {
    for (const room of this.rooms.values()) room.delete(socket);
  }

  @SubscribeMessage('echo')
  echo(@MessageBody() data: Message) {
    return reply(data);
  }

  @SubscribeMessage('guarded')
  @UseGuards(AdmitGuard)
  @UsePipes(new ValidationPipe({ whitelist: true, transform: true }))
  guarded(@MessageBody() dto: MessageDto) {
    return reply(dto);
  }

  @SubscribeMessage('subscribe')
  subscribe(@MessageBody() { channel }: Subscription, @ConnectedSocket() socket: WebSocket) {
    this.rooms.set(channel, (this.rooms.get(channel) ?? new Set<WebSocket>()).add(socket));
    return reply(true);
  }

  @SubscribeMessage('publish')
  publish(@MessageBody() { channel, text }: Publication) {
    const encoded = Buffer.from(JSON.stringify({ event: 'message', channel, data: { text } }));
    for (const socket of this.rooms.get(channel) ?? []) socket.send(encoded, { binary: false });
  }
}

@Module({ providers: [BenchGateway] })
class AppModule {}

await serve(AppModule, (app) => app.useWebSocketAdapter(new WsAdapter(app)));
