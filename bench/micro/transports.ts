// Ways to pass numbered messages of 104 bytes between two threads: a frame with a key of 16 bytes and a value of 64.
import type { MessagePort } from 'node:worker_threads';
import { RingBuffer } from 'ringbuf.js';
import { frameWords, head, Slice } from '../../engine/wire/frame.js';
import { Doorbell } from '../../workers/threads/doorbell.js';
import { createRing, RingReader, RingWriter } from '../../workers/threads/ring.js';
import { KEY_BYTES, VALUE_BYTES } from '../systems.js';

const MESSAGE_WORDS = frameWords(KEY_BYTES, VALUE_BYTES);
const RING_BYTES = 2 ** 18;
const POLLS_PER_TURN = 10_000;

/** One direction's memory, for whichever transport is in use. */
export type Lane = Record<'ring' | 'bell' | 'ringbuf', SharedArrayBuffer>;

export interface Wiring {
  inbound: Lane;
  outbound: Lane;
  port: MessagePort;
}

/** Sends `count` messages, numbered from `first`. */
export type Send = (first: number, count: number) => void;

/** Opens one thread's end, which lasts as long as the thread. */
type Transport = (wiring: Wiring, onMessage: (number: number) => void) => Send;

export function createLane(): Lane {
  const ringbuf = RingBuffer.getStorageForCapacity(RING_BYTES / 4, Int32Array);
  return { ring: createRing(RING_BYTES), bell: new Doorbell().buffer, ringbuf };
}

function keepPolling(poll: () => void): void {
  setImmediate(() => {
    for (let i = 0; i < POLLS_PER_TURN; i++) poll();
    keepPolling(poll);
  });
}

/** As a shard without work does. */
function sleepBetween(reader: RingReader, bell: Doorbell): void {
  const hasWork = (): boolean => reader.hasFrames;
  const turn = (): void => {
    do {
      bell.stayAwake();
      reader.drain();
    } while (!bell.sleep(hasWork, turn));
  };
  setImmediate(turn);
}

function ourRing(listen: (reader: RingReader, bell: Doorbell) => void): Transport {
  return ({ inbound, outbound }, onMessage) => {
    const [key, value] = [KEY_BYTES, VALUE_BYTES].map((length) => Slice.of(new Uint8Array(length)));
    const otherBell = new Doorbell(outbound.bell);
    const writer = new RingWriter(outbound.ring, otherBell);
    listen(new RingReader(inbound.ring, otherBell, (frame) => onMessage(frame.a)), new Doorbell(inbound.bell));
    return (first, count) => {
      for (let i = 0; i < count; i++) writer.write(head(1), first + i, 0, 0, key, value);
      writer.flush();
    };
  };
}

/** Arrays that are made once, and a reader that polls, since the library has no way to wake it. */
const ringbuf: Transport = ({ inbound, outbound }, onMessage) => {
  const reader = new RingBuffer(inbound.ringbuf, Int32Array);
  const writer = new RingBuffer(outbound.ringbuf, Int32Array);
  const received = new Int32Array(reader.capacity());
  const message = new Int32Array(MESSAGE_WORDS);
  keepPolling(() => {
    const wordCount = reader.pop(received);
    for (let at = 0; at < wordCount; at += MESSAGE_WORDS) onMessage(received[at]);
  });
  return (first, count) => {
    for (let i = 0; i < count; i++) {
      message[0] = first + i;
      if (writer.push(message) !== MESSAGE_WORDS) throw new Error('the ring is full');
    }
  };
};

const postMessage: Transport = ({ port }, onMessage) => {
  const message = new Int32Array(MESSAGE_WORDS);
  port.on('message', (received: Int32Array) => onMessage(received[0]));
  return (first, count) => {
    for (let i = 0; i < count; i++) {
      message[0] = first + i;
      port.postMessage(message);
    }
  };
};

export const TRANSPORTS: Record<string, Transport> = {
  'mainz, polling': ourRing((reader) => keepPolling(() => reader.drain())),
  'ringbuf.js, polling': ringbuf,
  'mainz, sleeping': ourRing(sleepBetween),
  'postMessage, sleeping': postMessage,
};
