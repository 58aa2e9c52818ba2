import { Module, UseGuards } from '@nestjs/common';
import { On, RealtimeController, RealtimeModule, RealtimeService } from 'nestjs-realtime';
import type { Message, Publication } from './messages.js';
import { AdmitGuard, MessageDto, serve } from './nest.js';

@RealtimeController()
class BenchController {
  constructor(private readonly realtime: RealtimeService) {}

  @On('echo')
  echo(data: Message) {
    return data;
  }

  @On('guarded')
  @UseGuards(AdmitGuard)
  guarded(dto: MessageDto) {
    return dto;
  }

  @On('publish')
  publish({ channel, text }: Publication) {
    return this.realtime.channel(channel).trigger('message', { text });
  }
}

@Module({
  imports: [
    RealtimeModule.forRoot({
      redis: process.env.REDIS_URL,
      limits: { eventsPerSecond: 1_000_000 },
      channels: [
        'plain:{id}',
        { pattern: 'history:{id}', history: { size: 100, ttlMs: 300_000 } },
        { pattern: 'presence:{id}', presence: true },
      ],
    }),
  ],
  providers: [BenchController],
})
class AppModule {}

await serve(AppModule);
