import type { Socket } from 'node:net';
import { MainzError, messageOf } from '../../api/errors.js';
import { PROTOCOL } from '../../engine/cluster/view.js';
import { encryptAsDialler, isWrongKey } from './encryption.js';
import { type Hello, helloSchema, type Refusal, refusalSchema } from './hello.js';
import { readLines, writeLine } from './json-lines.js';
import { decodeWelcome, encodePreamble, WELCOME_BYTES } from './preamble.js';
import { readAtLeast } from './streams.js';

/** The other end is a node, and will not link to this one. */
export class Refused extends MainzError {
  constructor(
    code: 'INVALID' | 'UNAUTHORIZED',
    message: string,
    readonly fatal: Refusal['fatal'],
    /** Whether the node that refuses has been part of a running cluster. */
    readonly established: boolean,
  ) {
    super(code, message);
  }
}

export class WrongSecret extends Refused {}

export interface OpenLink {
  socket: Socket;
  peer: Hello;
}

/** The dialler's side of a link between coordinators, up to the listener's hello. */
export async function shakeHands(plain: Socket, peerKey: Uint8Array | undefined, hello: Hello): Promise<OpenLink> {
  const preamble = encodePreamble(peerKey !== undefined);
  plain.write(preamble);
  const welcome = decodeWelcome(await readAtLeast(plain, WELCOME_BYTES));
  if (welcome === undefined) throw new Error('it is not the peer port of a mainz node');
  const { major, encrypted, established } = welcome;
  const fatal = established ? 'starting' : 'never';
  if (major !== PROTOCOL.major) {
    throw new Refused('INVALID', `it speaks protocol ${major}, and this node ${PROTOCOL.major}`, fatal, established);
  }
  if (encrypted !== (peerKey !== undefined)) {
    const why = encrypted ? 'it needs a secret' : 'it has no secret, and this node has';
    throw new Refused('UNAUTHORIZED', why, fatal, established);
  }
  let socket = plain;
  if (peerKey !== undefined) {
    socket = await encryptAsDialler(plain, peerKey, preamble).catch((error: Error) => {
      throw isWrongKey(error) ? new WrongSecret('UNAUTHORIZED', 'it has another secret', fatal, established) : error;
    });
  }
  writeLine(socket, hello);
  const answer = await new Promise((resolve, reject) => {
    readLines(socket, resolve);
    socket.once('close', () => {
      plain.destroy();
      reject(new Error('the connection was closed'));
    });
  });
  const refusal = refusalSchema.safeParse(answer);
  if (refusal.success) throw new Refused('INVALID', refusal.data.refused, refusal.data.fatal, established);
  const peer = helloSchema.safeParse(answer);
  if (!peer.success) throw new Error(`its answer makes no sense: ${messageOf(peer.error)}`);
  return { socket, peer: peer.data };
}
