import { ChannelContext, On, RealtimeChannel } from 'nestjs-realtime';
import { RoomsService } from './rooms.service.js';

/** Apart from the room's own channel, because who was typing is not worth a place in its history. */
@RealtimeChannel('typing:{room}')
export class TypingChannel {
  constructor(private readonly rooms: RoomsService) {}

  authorize(ctx: ChannelContext): boolean {
    return this.rooms.admit(ctx.userId, ctx.params.room);
  }

  @On('typing')
  typing(_data: unknown, ctx: ChannelContext): Promise<void> {
    return ctx.channel.trigger('typing', { name: ctx.userId }, { except: [ctx.connection.id] });
  }
}
