import { once } from 'node:events';
import { WebSocket } from 'ws';
import { Frame } from '../../dist/engine/wire/frame.js';
import { readWholeFrames } from '../../dist/engine/wire/frame-reader.js';
import { FrameBuffer } from '../../dist/engine/wire/frame-writer.js';
import { align, Answer, Ask, NO_TIMEOUT, sendInFragments, SUBPROTOCOL } from '../../dist/net/protocol/frames.js';

export const lockFrame = (id, key) => [Ask.lock, id, NO_TIMEOUT, 600_000, Buffer.from(key)];
export const fetchFrame = (id, key) => [Ask.fetch, id, NO_TIMEOUT, 0, Buffer.from(key)];

export function message(frames) {
  const buffer = new FrameBuffer();
  for (const frame of frames) buffer.writeBytes(...frame);
  return buffer.view();
}

/** A WebSocket that has attached the database `test`, and sends whatever it is given. */
export async function bareClient(t, address, protocol = SUBPROTOCOL) {
  const socket = new WebSocket(`ws://${address}`, protocol, { generateMask: (mask) => mask.fill(0) });
  socket.on('error', () => undefined);
  t.after(() => socket.terminate());
  const answers = [];
  socket.on('message', (bytes) =>
    readWholeFrames(align(bytes), bytes.length, new Frame(), ({ type, a, b, value }) =>
      answers.push(
        type === Answer.failed ? { type, a, b, text: Buffer.from(value.view()).toString() } : { type, a, b },
      ),
    ),
  );
  await once(socket, 'open');
  const send = (bytes) => {
    const writes = [];
    sendInFragments(bytes, (fragment) => writes.push(new Promise((resolve) => socket.send(fragment, resolve))));
    return Promise.all(writes);
  };
  await send(message([[Ask.attach, 0, 0, 0, Buffer.from('test')]]));
  return { socket, answers, send };
}
