import { Injectable } from '@nestjs/common';
import { RealtimeException } from 'nestjs-realtime';

const ROOMS = ['lobby', 'help', 'random', 'staff'];

@Injectable()
export class RoomsService {
  /** Throws the reason why this user may not be in this room, which the page shows. */
  admit(userId: string | undefined, room: string | undefined): true {
    if (!userId) throw new RealtimeException('unauthorized', 'Pick a name first.');
    if (!room || !ROOMS.includes(room)) throw new RealtimeException('not_found', 'There is no such room.');
    if (room === 'staff' && userId !== 'admin') {
      throw new RealtimeException('forbidden', 'This room is private. Only “admin” gets in.');
    }
    return true;
  }
}
