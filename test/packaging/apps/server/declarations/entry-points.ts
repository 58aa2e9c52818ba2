// Brings every declaration file of the package into the compilation.
export type * as Server from 'nestjs-realtime';
export type * as Client from 'nestjs-realtime/client';
export type * as Testing from 'nestjs-realtime/testing';
