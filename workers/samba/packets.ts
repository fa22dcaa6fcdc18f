import { setTimeout as sleep } from 'node:timers/promises';
import type { RecordShard } from '../../engine/records/record-shard.js';
import type { ClientSocket } from '../../net/samba/client-socket.js';
import {
  At,
  bytesAt,
  CallId,
  Control,
  type ControlRequest,
  type ControlResult,
  decodeControl,
  decodeMessage,
  encodeCallReply,
  encodeControlReply,
  encodeErrorReply,
  NO_REPLY,
  Op,
  RECORD_HEADER_BYTES,
  Service,
  To,
  u32s,
} from '../../net/samba/protocol.js';
import { answerTakeoverRun, type TakeoverEnvironment } from './address-controls.js';
import type { Caller, Checkouts } from './checkouts.js';
import { type Databases, Refusal } from './databases.js';
import type { Freezer } from './freezer.js';
import type { Router } from './router.js';
import type { SambaSettings } from './settings.js';
import type { Statistics } from './statistics.js';

const OPEN_REQUESTS_MAX = 100_000;
const RETRY_MS = 20;

export interface PacketsEnvironment extends TakeoverEnvironment {
  readonly settings: Pick<SambaSettings, 'nodes' | 'tunables'>;
  readonly router: Pick<Router, 'members' | 'control' | 'message'>;
  readonly shard: Pick<RecordShard, 'context'>;
  readonly databases: Pick<Databases, 'findVolatile'>;
  readonly checkouts: Pick<Checkouts, 'call'>;
  readonly freezer: Pick<Freezer, 'isClean' | 'isStale'>;
  readonly statistics: Statistics;
  runControl(request: ControlRequest, client: ClientSocket): Promise<ControlResult>;
  turnSoon(): void;
}

class ClientCall implements Caller {
  readonly wantsRecord: boolean;
  private readonly startedAtMs = performance.now();

  constructor(
    private readonly statistics: Statistics,
    private readonly client: ClientSocket,
    private readonly id: number,
    private readonly callId: number,
  ) {
    this.wantsRecord = callId !== CallId.nothing;
    client.openCalls++;
  }

  answer(stored: Buffer | undefined): void {
    if (stored === undefined || !this.wantsRecord) this.client.sendEmptyCallReply(this.id);
    else
      this.client.send(
        encodeCallReply(this.id, this.callId === CallId.fetch ? stored.subarray(RECORD_HEADER_BYTES) : stored),
      );
    this.end();
  }

  refuse(why: string): void {
    this.client.send(encodeErrorReply(this.id, why));
    this.end();
  }

  private end(): void {
    const { statistics } = this;
    this.client.openCalls--;
    statistics.client.sent++;
    statistics.calls.record(performance.now() - this.startedAtMs);
  }
}

/** Does what a client's packet asks, on this node or the ones that it names. */
export class Packets {
  /** The last packet was a call from a client that does nothing but wait for it. */
  isAwaitingLoneCall = false;
  private openControls = 0;

  constructor(private readonly env: PacketsEnvironment) {}

  handle(client: ClientSocket, packet: Buffer): void {
    this.env.statistics.client.received++;
    const operation = packet.readUInt32LE(At.operation);
    const [to, id] = [packet.readUInt32LE(At.to), packet.readUInt32LE(At.id)];
    this.isAwaitingLoneCall = operation === Op.call && client.openCalls === 0;
    if (operation === Op.call) return this.call(client, id, packet);
    if (operation === Op.message) return this.message(to, decodeMessage(packet));
    if (operation !== Op.control) throw new RangeError(`operation ${operation} is not supported`);
    void this.control(client, to, id, decodeControl(Buffer.from(packet)));
  }

  /** Every call brings the record here. A client that only reads depends on that too, for its caches. */
  private call(client: ClientSocket, id: number, packet: Buffer): void {
    const { env } = this;
    const key = bytesAt(packet, 56, packet.readUInt32LE(48));
    const database = env.databases.findVolatile(packet.readUInt32LE(36));
    const call = new ClientCall(env.statistics, client, id, packet.readUInt32LE(40));
    env.statistics.client.calls++;
    if (database === undefined || client.openCalls > OPEN_REQUESTS_MAX)
      return call.refuse('no such volatile database, or too many calls');
    const start = (bytes: Uint8Array): void => {
      if (!client.isOpen) return;
      // What is written to a file that has yet to be wiped would be lost.
      if (env.freezer.isStale(database)) {
        setTimeout(() => {
          start(copy);
          env.turnSoon();
        }, RETRY_MS);
        return;
      }
      try {
        env.checkouts.call(database, bytes, call);
      } catch (error) {
        if (!(error instanceof Refusal)) throw error;
        call.refuse(error.message);
      }
    };
    const copy = env.freezer.isClean ? key : Buffer.from(key);
    start(copy);
  }

  private nodesOf(to: number): number[] {
    const { pnn, router, settings } = this.env;
    if (to === To.here) return [pnn];
    if (to < To.all || to > To.connected)
      return typeof settings.nodes[to] === 'string' || router.members.includes(to) ? [to] : [];
    // A node that is not active has no clients to speak of.
    return to !== To.active && !router.members.includes(pnn) ? [pnn, ...router.members] : router.members;
  }

  private message(to: number, { service, data }: ReturnType<typeof decodeMessage>): void {
    const { env } = this;
    env.statistics.client.messages++;
    if (service === Service.takeoverRun) {
      void answerTakeoverRun(env, data.readBigUInt64LE(8));
      return;
    }
    if (service === Service.disableRecoveries || service === Service.disableTakeoverRuns) {
      // Neither addresses nor recoveries need holding off, so each node would simply agree.
      for (const node of to >= To.all ? this.nodesOf(To.connected) : [to === To.here ? env.pnn : to])
        env.deliver(data.readBigUInt64LE(8), u32s(node));
      return;
    }
    for (const node of this.nodesOf(to)) env.router.message(node, service, data);
  }

  private async control(client: ClientSocket, to: number, id: number, request: ControlRequest): Promise<void> {
    const { env } = this;
    const nodes = this.nodesOf(to);
    const wantsReply = (request.flags & NO_REPLY) === 0;
    env.statistics.client.controls++;
    let result: ControlResult = { status: -1, error: 'no such node, or a broadcast that wants a reply' };
    if (this.openControls >= OPEN_REQUESTS_MAX) return client.close('too many controls at once');
    this.openControls++;
    if (!wantsReply) for (const node of nodes) void this.runOn(node, request, client);
    else if (nodes.length === 1 && to <= To.here) result = await this.runOn(nodes[0], request, client);
    this.openControls--;
    if (!wantsReply) return;
    env.statistics.client.sent++;
    client.send(encodeControlReply(id, result));
  }

  private runOn(node: number, request: ControlRequest, client: ClientSocket): Promise<ControlResult> {
    const { env } = this;
    if (node === env.pnn) return env.runControl(request, client);
    const isCheck = request.opcode === Control.processExists || request.opcode === Control.checkPidService;
    return isCheck
      ? this.checkProcess(node, request, client)
      : env.router.control(node, request, env.settings.tunables.ControlTimeout * 1000);
  }

  /** A false "dead" makes smbd discard live locks. So that answer comes only from the node itself, or from its exclusion. */
  private async checkProcess(node: number, request: ControlRequest, client: ClientSocket): Promise<ControlResult> {
    const { router, shard } = this.env;
    for (; client.isOpen; await sleep(RETRY_MS)) {
      if (router.members.includes(node)) {
        const result = await router.control(node, request, Infinity);
        if (!result.error) return result;
      }
      if (!router.members.includes(node) && shard.context.lease.runs()) break;
    }
    return { status: -1 };
  }
}
