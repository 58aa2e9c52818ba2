import { Dispatcher, RealtimeError } from 'nestjs-realtime/client';

Object.assign(window, { Dispatcher, RealtimeError });
