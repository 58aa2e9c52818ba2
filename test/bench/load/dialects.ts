/** The little of a protocol that the load needs. Frames are matched as text: parsing would outweigh the server. */
export interface Dialect {
  path: string;
  subprotocol?: string;
  subscribe: string;
  /** Matches the frame that says the connection is ready. Without it, the upgrade does. */
  greeting?: RegExp;
  success: RegExp;
  request(event: string, id: number, json: string): string;
  /** An event that asks for no reply. */
  event(event: string, json: string): string;
  /** What the protocol wants sent back for this frame, if anything. Throws when the frame reports trouble. */
  answer(frame: string): string | undefined;
}

export const realtime: Dialect = {
  path: '/websocket',
  subprotocol: 'realtime.v1',
  subscribe: 'websocket_rails.subscribe',
  greeting: /"client_connected"/,
  success: /"success":true/,
  request: (event, id, json) => `["${event}",{"id":${id},"data":${json}}]`,
  event: (event, json) => `["${event}",{"data":${json}}]`,
  answer(frame) {
    if (/"success":false|"websocket_rails\.(error|gap|unsubscribed)"/.test(frame)) throw new Error(frame);
    return frame.includes('"websocket_rails.ping"') ? '["websocket_rails.pong",{"data":{}}]' : undefined;
  },
};

export const socketIo: Dialect = {
  path: '/socket.io/?EIO=4&transport=websocket',
  subscribe: 'subscribe',
  greeting: /^40/,
  success: /^43/,
  request: (event, id, json) => `42${id}["${event}",${json}]`,
  event: (event, json) => `42["${event}",${json}]`,
  answer(frame) {
    if (frame.startsWith('42["exception"')) throw new Error(frame);
    return frame === '2' ? '3' : frame.startsWith('0') ? '40' : undefined;
  },
};

export const nestWs: Dialect = {
  path: '/websocket',
  subscribe: 'subscribe',
  success: /^{"event":"reply"/,
  // Here the handler decides whether to reply.
  request: (event, _id, json) => nestWs.event(event, json),
  event: (event, json) => `{"event":"${event}","data":${json}}`,
  answer(frame) {
    if (frame.includes('"exception"')) throw new Error(frame);
    return undefined;
  },
};
