// A client of the daemon's socket. It shares no code with the daemon, so that a wrong layout cannot cancel out.
import { connect } from 'node:net';

const HERE = 0xf0000001;

export const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);
export const long = (value) => Buffer.from(BigUint64Array.of(BigInt(value)).buffer);

/** A buffer of persistent records, each behind a header of zeros. */
export function recordBuffer(databaseId, records) {
  const packed = records.map(([key, value]) =>
    Buffer.concat([
      words(40 + key.length + value.length, 0, key.length, 24 + value.length),
      key,
      Buffer.alloc(24),
      value,
    ]),
  );
  return Buffer.concat([words(databaseId, records.length), ...packed]);
}

export class RawClient {
  #waiting = new Map();
  #lastId = 0;

  constructor(path) {
    let input = Buffer.alloc(0);
    this.socket = connect(path).on('error', () => {});
    this.closed = new Promise((resolve) => this.socket.on('close', () => resolve('closed')));
    this.socket.on('data', (chunk) => {
      input = Buffer.concat([input, chunk]);
      while (input.length >= 4 && input.length >= input.readUInt32LE()) {
        const packet = input.subarray(0, input.readUInt32LE());
        input = input.subarray(packet.length);
        this.#waiting.get(packet.readUInt32LE(28))?.(packet);
      }
    });
  }

  /** Resolves with the reply, or with "closed". */
  #ask(operation, to, ...parts) {
    const body = Buffer.concat(parts);
    const id = ++this.#lastId;
    this.socket.write(Buffer.concat([words(32 + body.length, 0x43544442, 1, 0, operation, to, 0, id), body]));
    const reply = new Promise((resolve) => this.#waiting.set(id, resolve));
    return Promise.race([reply, this.closed]);
  }

  async control(opcode, data = Buffer.alloc(0), { to = HERE, service = 0 } = {}) {
    const reply = await this.#ask(7, to, words(opcode, 0), long(service), words(0, 0, data.length), data);
    return reply === 'closed'
      ? reply
      : { status: reply.readInt32LE(32), data: reply.subarray(44, 44 + reply.readUInt32LE(36)) };
  }

  message(service, data) {
    void this.#ask(5, HERE, long(service), words(data.length), data);
  }

  async attach(name, { persistent = false } = {}) {
    return (await this.control(persistent ? 61 : 18, Buffer.from(`${name}\0`))).data.readUInt32LE();
  }

  async fetch(databaseId, key, { withHeader = false } = {}) {
    const reply = await this.#ask(
      0,
      HERE,
      words(0, databaseId, withHeader ? 0xff000003 : 0xff000002, 0, key.length, 0),
      key,
    );
    return reply.subarray(40, 40 + reply.readUInt32LE(36));
  }
}
