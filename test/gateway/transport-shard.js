// A thread with the built-in transport and a service that says which shard it is, echoes, and hangs when told to.
import { parentPort, workerData } from 'node:worker_threads';
import { listenWithNode } from '../../dist/net/gateway/node-transport.js';
import { Placement } from '../../dist/net/gateway/placement.js';
import { SUBPROTOCOL } from '../../dist/net/protocol/frames.js';

const { address, certificate, memory, shard } = workerData;

function open(socket) {
  socket.send(Uint8Array.of(shard));
  const receive = (message) => {
    const text = Buffer.from(message).toString();
    if (text === 'goodbye') socket.close(1008, 'as you wish');
    else if (text === 'long') socket.send(Buffer.alloc(16 << 20, 'abcdefg'));
    else socket.send(message);
  };
  return { receive, pinged() {}, closed() {} };
}

const service = {
  request: (_, connection) => connection.reply({ status: 200, headers: {}, body: String(shard) }),
  admit: () => ({ protocol: SUBPROTOCOL, open }),
};
parentPort.on('message', (gate) => {
  parentPort.postMessage('stuck');
  Atomics.wait(gate, 0, 0);
});
await listenWithNode(address, certificate, 1000, service, new Placement(memory, shard));
parentPort.postMessage('listening');
