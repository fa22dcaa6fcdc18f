import { MainzError } from '../../../dist/api/errors.js';
import { SUBPROTOCOLS } from '../../../dist/net/protocol/frames.js';
import { task, Timer } from './timers.js';

/** @import { GatewaySocket } from '../../../dist/net/client/gateway-socket.js' */
/** @import { ClientSocket } from '../../../dist/net/gateway/transport.js' */

const HANDSHAKE_MS_MAX = 2000;
const SYN_RETRY_MS = 1000;
const RETRY_MS = 100;

/** One direction of a connection. What is sent arrives in order, or waits while the way is blocked. */
class Stream {
  isDropped = false;
  #queue = [];

  constructor(connection, thread) {
    this.connection = connection;
    this.thread = thread;
  }

  send(arrive) {
    if (!this.isDropped && this.#queue.push(arrive) === 1) this.#plan();
  }

  #plan() {
    const { random, network } = this.thread.sim;
    this.thread.after(random.delayMs(network.latencyMs), this.#deliver);
  }

  #deliver = () => {
    if (this.isDropped) return;
    if (this.connection.isBlocked) return this.thread.after(RETRY_MS, this.#deliver);
    const arrive = this.#queue.shift();
    if (this.#queue.length > 0) this.#plan();
    arrive();
    this.thread.sim.hasMicrotasks = true;
  };
}

/** A WebSocket between a client and one shard's part of a gateway. */
export class Connection {
  /** The gateway's `ClientConnection`. */
  server = undefined;
  /** Until then nothing passes. */
  silentUntilMs = 0;
  /** Fails the handshake, if that is still under way. */
  onRefused = () => {};
  isOpenAtClient = true;
  isOpenAtGateway = true;
  #handler = undefined;
  #early = [];
  #onClosed = undefined;

  constructor(client, part) {
    this.client = client;
    this.part = part;
    this.up = new Stream(this, part.thread);
    this.down = new Stream(this, client.thread);
  }

  get isBlocked() {
    const { client, part } = this;
    const { nowMs } = client.sim.scheduler;
    return nowMs < this.silentUntilMs || nowMs < client.silentUntilMs || nowMs < part.run.machine.unreachableUntilMs;
  }

  /** @returns {GatewaySocket} */
  clientSocket(protocol) {
    return {
      protocol,
      listen: (handler) => {
        this.#handler = handler;
        for (const arrive of this.#early.splice(0)) new Timer(this.client.thread, 0, arrive);
      },
      send: (fragment) => {
        // A machine that has come back knows nothing of the connection.
        if (this.part.thread.dead && this.part.run.machine.run !== undefined) this.hangUp();
        this.up.send(() => this.isOpenAtGateway && this.server.receive(fragment, true));
      },
      close: () =>
        new Promise((resolve) => {
          this.#onClosed = resolve;
          new Timer(this.client.thread, 1000, resolve);
          this.terminate();
        }),
      terminate: () => {
        this.client.hasHalfOpenConnection ||= this.isBlocked || this.part.thread.isPaused;
        this.terminate();
      },
    };
  }

  /** @returns {ClientSocket} */
  gatewaySocket() {
    return {
      remoteAddress: '10.0.0.1',
      send: (message) => {
        const copy = message.slice();
        if (this.isOpenAtGateway) this.down.send(() => this.#toClient(() => this.#handler.receive(copy)));
      },
      unsentBytes: () => 0,
      close: (_code, reason) => {
        this.hangUp(reason);
        this.part.thread.post(task(this.part.thread, () => this.#endAtGateway()));
      },
    };
  }

  #toClient(arrive) {
    if (!this.isOpenAtClient) return;
    if (this.#handler === undefined) this.#early.push(() => this.#toClient(arrive));
    else arrive();
  }

  #endAtClient(reason) {
    this.onRefused();
    this.#onClosed?.();
    this.#toClient(() => {
      this.#forgetAtClient();
      this.#handler.closed(reason);
    });
  }

  #forgetAtClient() {
    this.isOpenAtClient = false;
    this.client.connections.delete(this);
  }

  #endAtGateway() {
    if (!this.isOpenAtGateway) return;
    this.isOpenAtGateway = false;
    this.part.connections.delete(this);
    this.server?.closed();
  }

  /** The client's end closes, after what it has sent. */
  terminate() {
    this.#forgetAtClient();
    this.up.send(() => {
      this.#endAtGateway();
      this.hangUp();
    });
  }

  /** The gateway's end closes, after what it has sent. */
  hangUp(reason = '') {
    this.down.send(() => this.#endAtClient(reason));
  }

  /** What is in flight is lost. An end that is not told hears nothing more. */
  reset({ tellsClient = true, tellsGateway = true } = {}) {
    const { client, part } = this;
    this.up.isDropped = true;
    this.down.isDropped = true;
    if (tellsClient) client.thread.post(task(client.thread, () => this.#endAtClient('')));
    if (tellsGateway) part.thread.post(task(part.thread, () => this.#endAtGateway()));
  }
}

/** As the real `dial`: the gateway's own admission decides, and a handshake that gets no answer takes two seconds. */
export function dial(client, url, signal, { headers = {}, shard = client.sim.random.below(6) }) {
  const { sim, thread } = client;
  const machine = sim.machines.get(/\/\/(\w+)/.exec(url)[1]);
  return new Promise((resolve, reject) => {
    let connection;
    let isSettled = false;
    const settle = () => {
      isSettled = true;
      timer.cancel();
      signal.removeEventListener('abort', giveUp);
    };
    const fail = ({ code, message }) => {
      if (isSettled) return;
      settle();
      connection?.terminate();
      reject(new MainzError(code, `${url}: ${message}`));
    };
    const giveUp = () => fail({ code: 'UNAVAILABLE', message: 'no answer' });
    const refuse = () => fail({ code: 'UNAVAILABLE', message: 'connection refused' });
    const timer = new Timer(thread, HANDSHAKE_MS_MAX, () => new Timer(thread, 0, giveUp));
    signal.addEventListener('abort', giveUp);
    const admit = (part) => {
      const offer = { ...headers, 'sec-websocket-protocol': SUBPROTOCOLS.join() };
      const admission = part.service.admit({ method: 'GET', path: '/', query: '', headers: offer });
      if (admission.open === undefined) return connection.down.send(() => fail(JSON.parse(admission.body)));
      connection.down.send(() => {
        if (isSettled) return;
        settle();
        resolve(connection.clientSocket(admission.protocol));
      });
      connection.server = admission.open(connection.gatewaySocket());
      client.servers.push(connection.server);
    };
    const knock = () => {
      if (isSettled) return;
      const { nowMs } = sim.scheduler;
      const isDark = machine.run === undefined && machine.hasLostPower;
      if (isDark || nowMs < client.silentUntilMs || nowMs < machine.unreachableUntilMs)
        return client.after(SYN_RETRY_MS, knock);
      const parts = machine.run?.gateway.parts;
      const part = parts?.[shard % parts.length];
      if (part?.service === undefined) return refuse();
      connection = new Connection(client, part);
      client.connections.add(connection);
      part.connections.add(connection);
      connection.onRefused = refuse;
      connection.up.send(() => (part.service === undefined ? connection.down.send(refuse) : admit(part)));
    };
    new Timer(thread, sim.random.delayMs(sim.network.latencyMs), knock);
  });
}
