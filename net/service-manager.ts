import { getSystemErrorName } from 'node:util';
import { DURATION_MS_MAX } from '../api/limits.js';
import { ffi, libc } from './libc.js';

const AF_UNIX = 1;
const SOCK_DGRAM_CLOEXEC = 2 | 0o2000000;
const MSG_DONTWAIT = 0x40;
const PINGS_PER_PERIOD = 3;

/** Tells systemd how the daemon is, as sd_notify(3) does. Without NOTIFY_SOCKET it does nothing. */
export class ServiceManager {
  private readonly socketName: string | undefined;
  private readonly pingIntervalMs: number | undefined;
  private isStopping = false;
  private hasWarned = false;

  /** Takes the variables out of `environment`, so that no script or helper speaks for the daemon. */
  constructor(
    environment: NodeJS.ProcessEnv,
    private readonly warn: (message: string) => void,
  ) {
    const { NOTIFY_SOCKET: socketName, WATCHDOG_USEC: periodUs, WATCHDOG_PID: pid } = environment;
    for (const name of ['NOTIFY_SOCKET', 'WATCHDOG_USEC', 'WATCHDOG_PID']) Reflect.deleteProperty(environment, name);
    this.socketName = socketName || undefined;
    if (socketName && Number(periodUs) > 0 && (pid === undefined || Number(pid) === process.pid))
      this.pingIntervalMs = Math.min(Number(periodUs) / 1000 / PINGS_PER_PERIOD, DURATION_MS_MAX);
  }

  /** The watchdog is fed only when `probe` has answered, since the main thread would outlive a node that hangs. */
  ready(probe: () => Promise<unknown>): void {
    if (this.isStopping) return;
    this.send('READY=1', 0);
    if (this.pingIntervalMs === undefined) return;
    const timer = setTimeout(() => {
      void probe()
        .then(
          () => this.send('WATCHDOG=1', MSG_DONTWAIT),
          () => undefined,
        )
        .then(() => this.isStopping || timer.refresh());
    }, this.pingIntervalMs).unref();
  }

  stopping(): void {
    if (!this.isStopping) this.send('STOPPING=1', MSG_DONTWAIT);
    this.isStopping = true;
  }

  private send(state: string, flags: number): void {
    if (this.socketName === undefined) return;
    const family = Buffer.from(Uint16Array.of(AF_UNIX).buffer);
    const address = Buffer.concat([family, Buffer.from(this.socketName.replace(/^@/, '\0'))]);
    const message = Buffer.from(state);
    const sendTo = libc('long sendto(int, void *, size_t, int, void *, int)');
    const descriptor = libc('int socket(int, int, int)')(AF_UNIX, SOCK_DGRAM_CLOEXEC, 0);
    const isSent = descriptor >= 0 && sendTo(descriptor, message, message.length, flags, address, address.length) >= 0;
    const errno = ffi().koffi.errno();
    if (descriptor >= 0) libc('int close(int)')(descriptor);
    if (isSent || this.hasWarned) return;
    this.hasWarned = true;
    this.warn(`cannot send ${state} to NOTIFY_SOCKET ${this.socketName}: ${getSystemErrorName(-errno)}`);
  }
}
