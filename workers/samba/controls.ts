import { MainzError, messageOf } from '../../api/errors.js';
import type { ClientSocket } from '../../net/samba/client-socket.js';
import type { ControlRequest, ControlResult } from '../../net/samba/protocol.js';
import type { Log } from '../coordinator/log.js';
import { Refusal } from './databases.js';

const UNKNOWN_CONTROLS_LOGGED_MAX = 1000;

/** Its data, a status other than 0, or nothing for plain success. */
type Outcome = Uint8Array | number | undefined;
/** `client` is absent for another node's control. */
type Handler<Result> = (request: ControlRequest, client: ClientSocket | undefined) => Result | Promise<Result>;
export type ControlHandler = Handler<Outcome> | Handler<void>;

export function local(client: ClientSocket | undefined): ClientSocket {
  if (client === undefined) throw new Refusal('this control is for the local node only');
  return client;
}

/** Runs controls on this node, and turns a handler's outcome or failure into the reply. */
export class Controls {
  private readonly unknown = new Set<number>();

  constructor(
    private readonly handlers: Record<number, ControlHandler | undefined>,
    private readonly log: Log,
  ) {}

  async run(request: ControlRequest, client?: ClientSocket): Promise<ControlResult> {
    const { opcode } = request;
    const handler = this.handlers[opcode];
    if (handler === undefined) {
      if (!this.unknown.has(opcode) && this.unknown.size < UNKNOWN_CONTROLS_LOGGED_MAX) {
        this.log.warn(`control ${opcode} is not supported, and is refused`);
        this.unknown.add(opcode);
      }
      return { status: -1, error: `control ${opcode} is not supported by mainz` };
    }
    try {
      const outcome = (await handler(request, client)) as Outcome;
      return typeof outcome === 'number' ? { status: outcome } : { status: 0, data: outcome };
    } catch (error) {
      const isExpected = error instanceof Refusal || error instanceof RangeError || error instanceof MainzError;
      this.log[isExpected ? 'debug' : 'error'](`control ${opcode} failed: ${messageOf(error)}`);
      return { status: -1, error: messageOf(error) };
    }
  }
}
