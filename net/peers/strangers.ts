import type { Socket } from 'node:net';
import { descriptorLimit, descriptorPressure, Pressure } from '../descriptors.js';

const TIMEOUT_MS = 5000;
/** So many may always wait, since the peers are among them. */
const COUNT_MIN = 16;

/** Whether so many connections that may be anybody's take descriptors that others need. */
export function areTooMany(count: number): boolean {
  return count >= COUNT_MIN && (count >= descriptorLimit() / 4 || descriptorPressure() >= Pressure.high);
}

/** Connections that have not shown who they are. Each gets a few seconds, and past the limit the oldest is closed. */
export class Strangers {
  private readonly timers = new Map<Socket, NodeJS.Timeout>();

  constructor(private readonly countMax: number) {}

  add(socket: Socket): void {
    const { size } = this.timers;
    if (size >= this.countMax || areTooMany(size)) this.drop(this.timers.keys().next().value as Socket);
    this.timers.set(
      socket,
      setTimeout(() => this.drop(socket), TIMEOUT_MS),
    );
    socket.once('close', () => this.forget(socket));
  }

  /** The connection stays open. */
  forget(socket: Socket): void {
    clearTimeout(this.timers.get(socket));
    this.timers.delete(socket);
  }

  /** At once and not on `close`, which comes only after the rest of a burst of connections. */
  private drop(socket: Socket): void {
    this.forget(socket);
    socket.destroy();
  }

  close(): void {
    for (const socket of this.timers.keys()) this.drop(socket);
  }
}
