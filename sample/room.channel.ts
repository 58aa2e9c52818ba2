import { ChannelContext, RealtimeChannel } from 'nestjs-realtime';
import { RoomsService } from './rooms.service.js';

export const HISTORY_SIZE = 100;

/** A room's messages, which a page that was offline catches up on, and who is in it. */
@RealtimeChannel('rooms:{room}', { presence: true, history: { size: HISTORY_SIZE, ttlMs: 86_400_000 } })
export class RoomChannel {
  constructor(private readonly rooms: RoomsService) {}

  authorize(ctx: ChannelContext): boolean {
    return this.rooms.admit(ctx.userId, ctx.params.room);
  }

  member(ctx: ChannelContext): { name?: string } {
    return { name: ctx.userId };
  }
}
