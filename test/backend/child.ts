// A process of its own, for what only a process can show: ending by itself, and being frozen.
import { Instance } from './harness.js';

const [role, url, prefix] = process.argv.slice(2);
const instance = new Instance(JSON.parse(url), prefix);
await instance.start();

if (role === 'publisher') {
  await instance.publish('room', '1');
  await instance.backend.instances.askAll('1');
} else {
  if (role === 'server') await instance.serve();
  await instance.backend.topics.subscribe(
    { kind: 'channel', name: 'room' },
    {
      receive() {
        console.log(JSON.stringify(instance.timeline));
        instance.backend.topics.unsubscribe({ kind: 'channel', name: 'room' });
      },
    },
  );
  console.log('ready');
}
