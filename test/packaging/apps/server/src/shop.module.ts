// Touches each place where the package meets the app's own copies of Nest, class-validator and rxjs.
import {
  type CanActivate,
  Controller,
  type ExecutionContext,
  Get,
  Injectable,
  Module,
  NotFoundException,
  Scope,
  UseGuards,
} from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import { MessageBody } from '@nestjs/websockets';
import { Type } from 'class-transformer';
import { IsInt, Min } from 'class-validator';
import {
  ChannelContext,
  Ctx,
  On,
  RealtimeChannel,
  RealtimeContext,
  RealtimeController,
  RealtimeModule,
  RealtimeService,
} from 'nestjs-realtime';
import { of } from 'rxjs';

class OrderDto {
  @Type(() => Number)
  @IsInt()
  @Min(1)
  count!: number;
}

@Injectable()
export class Prices {
  each = 3;
}

@Injectable()
class NobodyGuard implements CanActivate {
  canActivate(): boolean {
    return false;
  }
}

@Injectable({ scope: Scope.REQUEST })
class ClosedGuard implements CanActivate {
  canActivate(context: ExecutionContext): boolean {
    return context.getType() !== 'ws' || context.switchToWs().getPattern() !== 'orders.closed';
  }
}

@RealtimeController('orders')
class OrdersController {
  constructor(private readonly prices: Prices) {}

  @On('create')
  create(dto: OrderDto, ctx: RealtimeContext) {
    return { count: dto.count, total: dto.count * this.prices.each, userId: ctx.userId };
  }

  @On('describe')
  describe(@Ctx() ctx: RealtimeContext, @MessageBody('name') name: string) {
    return of('first', `${ctx.event} ${name}`);
  }

  @On('find')
  find() {
    throw new NotFoundException('No such order');
  }

  @On('refund')
  @UseGuards(NobodyGuard)
  refund() {}

  @On('closed')
  closed() {}
}

@RealtimeChannel('stock:{item}', { history: { size: 10, ttlMs: 60_000 } })
class StockChannel {
  authorize(ctx: ChannelContext) {
    return ctx.params.item === 'tea';
  }
}

@Controller()
class RestockController {
  constructor(private readonly realtime: RealtimeService) {}

  @Get('restock')
  restock() {
    return this.realtime.channel('stock:tea').trigger('restocked', { count: 5 });
  }
}

@Module({
  imports: [
    RealtimeModule.forRoot({
      redis: process.env.REDIS_URL,
      authenticate: ({ token }) => (token ? { userId: token } : null),
    }),
  ],
  controllers: [RestockController],
  providers: [Prices, OrdersController, StockChannel, { provide: APP_GUARD, useClass: ClosedGuard }],
})
export class ShopModule {}
