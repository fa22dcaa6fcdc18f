// Runs on piscina. It moves frames over TCP as cheaply as Node.js can, and uses no code of mainz.
import { once } from 'node:events';
import { writeSync } from 'node:fs';
import { type AddressInfo, connect, createServer, type OnReadOpts, Socket } from 'node:net';

const HOST = '127.0.0.1';
/** About a header, a key and a value. Its last byte is the number of round trips that its cycle has left. */
const FRAME_BYTES = 96;
const BUFFER_BYTES = 1 << 16;
const POLL_MS = 0.2;
const WAITS_MAX = 1 << 20;

type OnBytes = (bytes: Uint8Array, length: number) => void;

const descriptorOf = (socket: Socket): number => (socket as unknown as { _handle: { fd: number } })._handle.fd;

function write(fd: number, bytes: Uint8Array, length: number): void {
  if (writeSync(fd, bytes, 0, length) !== length) throw new Error('a socket is full');
}

let pollsUntilMs = 0;
let isPolling = false;

function poll(): void {
  isPolling = performance.now() < pollsUntilMs;
  if (isPolling) setImmediate(poll);
}

/** With `polls`, the thread stays awake for a while after each read. */
function reader(onBytes: OnBytes, polls: boolean): OnReadOpts {
  const buffer = new Uint8Array(BUFFER_BYTES);
  const callback = (length: number): boolean => {
    onBytes(buffer, length);
    if (polls) pollsUntilMs = performance.now() + POLL_MS;
    if (polls && !isPolling) poll();
    return true;
  };
  return { buffer, callback };
}

async function dial(port: number, onread?: OnReadOpts): Promise<number> {
  const socket = connect({ port, host: HOST, noDelay: true, onread });
  await once(socket, 'connect');
  return descriptorOf(socket);
}

const accepted: Socket[] = [];

async function listen(readerFor: (fd: number) => OnReadOpts): Promise<number> {
  // An accepted socket cannot have `onread`, so it stays paused and a second one reads its descriptor.
  const server = createServer({ pauseOnConnect: true, noDelay: true }, (socket) => {
    const fd = descriptorOf(socket);
    const options = { fd, readable: true, onread: readerFor(fd) };
    accepted.push(socket, new Socket(options).resume());
  });
  await once(server.listen(0, HOST), 'listening');
  return (server.address() as AddressInfo).port;
}

/** Passes what it reads on to `nextPort`, or else sends it back. Returns its own port. */
export async function relay({ nextPort, polls }: { nextPort?: number; polls: boolean }): Promise<number> {
  const next = nextPort === undefined ? undefined : await dial(nextPort);
  return listen((fd) => reader((bytes, length) => write(next ?? fd, bytes, length), polls));
}

export interface BareJob {
  tripsPerCycle: number;
  inFlight: number;
  durationMs: number;
}

export interface BareResult {
  cycles: number;
  elapsedMs: number;
  /** Of a cycle, if there was one at a time. */
  medianUs: number | undefined;
}

interface Outbox {
  fd: number;
  bytes: Uint8Array;
  length: number;
}

const outboxes: Outbox[] = [];
let onReply: (outbox: Outbox, tripsLeft: number) => void;

/** `link` is the connection on which the cycles of these replies go on. */
function replyReader(link: number, polls: boolean): OnReadOpts {
  let at = FRAME_BYTES - 1;
  return reader((bytes, length) => {
    for (; at < length; at += FRAME_BYTES) onReply(outboxes[link], bytes[at]);
    at -= length;
  }, polls);
}

/** Returns a port for replies that do not come back the way that they went. */
export function listenForReplies(): Promise<number> {
  return listen(() => replyReader(0, false));
}

export async function dialEach({ ports, polls }: { ports: number[]; polls: boolean }): Promise<void> {
  for (const [link, port] of ports.entries()) {
    outboxes.push({ fd: await dial(port, replyReader(link, polls)), bytes: new Uint8Array(BUFFER_BYTES), length: 0 });
  }
}

/** Each cycle takes a connection at random. Those of one turn of the event loop share a write. */
export function drive({ tripsPerCycle, inFlight, durationMs }: BareJob): Promise<BareResult> {
  const waitsMs = new Float32Array(inFlight === 1 ? WAITS_MAX : 0);
  const startedMs = performance.now();
  let [cycles, underWay, beganMs, isFlushDue] = [0, inFlight, startedMs, false];

  function flush(): void {
    isFlushDue = false;
    for (const outbox of outboxes) {
      if (outbox.length > 0) write(outbox.fd, outbox.bytes, outbox.length);
      outbox.length = 0;
    }
  }

  function send(outbox: Outbox, tripsLeft: number): void {
    outbox.length += FRAME_BYTES;
    outbox.bytes[outbox.length - 1] = tripsLeft;
    if (inFlight === 1) return flush();
    if (!isFlushDue) setImmediate(flush);
    isFlushDue = true;
  }

  const begin = (): void => send(outboxes[Math.floor(Math.random() * outboxes.length)], tripsPerCycle - 1);

  return new Promise((resolve) => {
    onReply = (outbox, tripsLeft) => {
      if (tripsLeft > 0) return send(outbox, tripsLeft - 1);
      const nowMs = performance.now();
      if (cycles < waitsMs.length) waitsMs[cycles] = nowMs - beganMs;
      beganMs = nowMs;
      cycles++;
      if (nowMs - startedMs < durationMs) return begin();
      if (--underWay > 0) return;
      const sorted = waitsMs.subarray(0, cycles).sort();
      const medianUs = inFlight === 1 ? sorted[sorted.length >> 1] * 1000 : undefined;
      resolve({ cycles, elapsedMs: nowMs - startedMs, medianUs });
    };
    for (let lane = 0; lane < inFlight; lane++) begin();
  });
}
