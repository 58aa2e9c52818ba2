import { ABNORMAL, NORMAL } from '../protocol/close-codes.js';
import { BEARER_PREFIX, SUBPROTOCOL } from '../protocol/names.js';
import { utf8 } from './platform.js';
import type { Transport } from './transport.js';
import type { WebSocketClass } from './types.js';

function base64url(text: string): string {
  return btoa(utf8(text)).replace(/\+/g, '-').replace(/\//g, '_').replace(/=/g, '');
}

export function webSocket(Class: WebSocketClass | undefined): Transport {
  return (url, token, onFrame, onClose) => {
    if (!Class) throw new Error("No WebSocket here: pass the WebSocket option, from the package 'ws'");
    const protocols = token ? [SUBPROTOCOL, BEARER_PREFIX + base64url(token)] : [SUBPROTOCOL];
    const socket = new Class(url.replace('http', 'ws'), protocols) as WebSocket & { terminate?(): void };
    socket.onmessage = (event) => onFrame(event.data as string);
    // A close does not follow an error everywhere. Browsers give no message.
    socket.onerror = (event) => onClose(ABNORMAL, (event as ErrorEvent).message || 'WebSocket failed');
    socket.onclose = (event) => onClose(event.code, event.reason);
    return {
      send: (frame) => socket.send(frame),
      close: (code) => (code === ABNORMAL && socket.terminate ? socket.terminate() : socket.close(NORMAL)),
    };
  };
}
