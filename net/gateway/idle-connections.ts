import type { Socket } from 'node:net';
import { descriptorLimit, descriptorPressure, Pressure } from '../descriptors.js';
import { errorReply } from './http-replies.js';
import { noDescriptors } from './room.js';
import type { HttpReply } from './transport.js';

/** While room is merely short, a connection gets this long to send its next request. */
const GRACE_MS = 1000;
/** The newest connections are spared, as they may be an administrator's. */
const SPARED_COUNT = 4;

/** The connections of the built-in transport that have no request under way. They are the first to go when room is short. */
export class IdleConnections {
  private readonly all = new Set<Socket>();
  /** Since when each has been idle, oldest first. */
  private readonly idle = new Map<Socket, number>();

  constructor(
    private readonly countMax: number,
    private readonly refuse: (stream: Socket, reply: HttpReply) => void,
  ) {}

  accept(stream: Socket): void {
    this.add(stream);
    if (this.makeRoom() === Pressure.critical) this.turnAway(stream);
    else this.idle.set(stream, performance.now());
  }

  /** For a connection that is in use already. */
  add(stream: Socket): void {
    this.all.add(stream.once('close', () => this.forget(stream)));
  }

  setIdle(socket: Socket, isIdle: boolean): void {
    // With TLS, requests come on a socket that wraps the accepted one.
    const stream = (socket as { _parent?: Socket | null })._parent ?? socket;
    if (!isIdle) this.idle.delete(stream);
    else if (this.all.has(stream)) this.idle.set(stream, performance.now());
  }

  /** Returns the pressure that is left. */
  makeRoom(): number {
    let pressure = this.pressure();
    for (const [stream, sinceMs] of this.idle) {
      const isOverdue = performance.now() - sinceMs > GRACE_MS;
      const isInTheWay = pressure >= Pressure.high && this.idle.size > SPARED_COUNT;
      if (pressure === Pressure.none || !(isOverdue || isInTheWay)) break;
      this.turnAway(stream);
      pressure = this.pressure();
    }
    return pressure;
  }

  private pressure(): number {
    return Math.max(descriptorPressure(), this.all.size > this.countMax ? Pressure.high : Pressure.none);
  }

  private turnAway(stream: Socket): void {
    this.forget(stream);
    // One that has been answered before expects no reply, and might take it for that to its next request.
    if (stream.bytesWritten === 0) this.refuse(stream, errorReply(noDescriptors(descriptorLimit())));
    stream.destroy();
  }

  private forget(stream: Socket): void {
    this.all.delete(stream);
    this.idle.delete(stream);
  }

  /** Drops every connection, idle or not. */
  close(): void {
    for (const stream of this.all) stream.destroy();
  }
}
