// Runs the README's client, and tells the test of each frame that it gets and of its having run to the end.
globalThis.WebSocket = class extends WebSocket {
  constructor(...args) {
    super(...args);
    this.addEventListener('message', ({ data }) => process.send(JSON.parse(data)));
  }
};

await import(new URL('./client.mjs', import.meta.url).href);
process.send([['finished']]);
