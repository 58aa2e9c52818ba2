import uws from '@trufflesuite/uws-js-unofficial';
import { announce } from './probe.js';

const app = uws.App();
app.ws('/websocket', {
  open(socket) {
    socket.send('[["client_connected",{}]]');
  },
  message(socket, message) {
    const [name, { id, data }] = JSON.parse(Buffer.from(message).toString());
    if (name === 'websocket_rails.subscribe') {
      socket.subscribe(data.channel);
    } else if (name === 'publish') {
      app.publish(
        data.channel,
        JSON.stringify([['message', { channel: data.channel, data: { text: data.text } }]]),
      );
    }
    if (id === undefined) return;
    socket.send(JSON.stringify([[name, { id, success: true, data: name === 'echo' ? data : undefined }]]));
  },
});
app.listen('127.0.0.1', 0, (listener) => announce(uws.us_socket_local_port(listener)));
