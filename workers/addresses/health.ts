import { MainzError } from '../../api/errors.js';
import type { Membership } from '../../engine/cluster/membership.js';
import type { EventResult } from '../../net/scripts/event-scripts.js';
import type { PreparedHost } from './host-setup.js';

const STARTUP_RETRY_MS = 5000;
/** After a change of health the checks start at this interval, which doubles up to the one that is set. */
const FIRST_INTERVAL_MS = 2000;
const CANCELLED_RETRY_MS = 200;

/** Takes a node through the events of its life, and lets the monitor event decide its health. */
export class Health {
  private next: 'setup' | 'startup' | 'monitor' | undefined = 'setup';
  private dueAtMs = 0;
  private isRunning = false;
  private intervalMs = FIRST_INTERVAL_MS;
  private timeouts = 0;
  private shutdown: Promise<unknown> | undefined = undefined;

  constructor(
    private readonly membership: Membership,
    private readonly host: PreparedHost,
  ) {
    if (host.hasScripts) membership.unhealthy = 'its event scripts have not passed yet';
    host.helper.tell('notify', 'init');
  }

  get hasStarted(): boolean {
    return !this.host.hasScripts || (this.next !== 'setup' && this.next !== 'startup');
  }

  /** To be called once the node's sockets are open, since scripts use them. */
  tick(): void {
    const { next: event, membership } = this;
    const { ownSeat, env } = membership.node;
    if (event === undefined || this.isRunning || env.now() < this.dueAtMs) return;
    if (event !== 'setup' && !(ownSeat.serving && membership.progress.finished)) return;
    this.isRunning = true;
    this.host.helper.call('runEvent', event).then(
      (result) => {
        this.isRunning = false;
        if (this.next === event) this.dueAtMs = env.now() + this.conclude(event, result);
      },
      () => {},
    );
  }

  /** Returns the time until the next event. */
  private conclude(event: 'setup' | 'startup' | 'monitor', { outcome, problem }: EventResult): number {
    const { membership } = this;
    const { helper, tuning } = this.host;
    if (outcome === 'cancelled') return CANCELLED_RETRY_MS;
    if (event !== 'monitor' && outcome === 'ok') {
      helper.tell('notify', event);
      this.next = event === 'setup' ? 'startup' : 'monitor';
      return 0;
    }
    if (event === 'setup') membership.node.env.fail(new MainzError('UNAVAILABLE', problem));
    if (event !== 'monitor') {
      membership.unhealthy = problem;
      return STARTUP_RETRY_MS;
    }
    this.timeouts = outcome === 'timedOut' ? this.timeouts + 1 : 0;
    if (outcome !== 'timedOut' || this.timeouts >= tuning.monitorTimeoutCount) this.setHealth(problem || null);
    const delayMs = Math.min(this.intervalMs, tuning.monitorIntervalMs);
    this.intervalMs = 2 * delayMs;
    return delayMs;
  }

  private setHealth(problem: string | null): void {
    const { membership } = this;
    const hasChanged = (problem === null) !== (membership.unhealthy === null);
    membership.unhealthy = problem;
    if (!hasChanged) return;
    this.intervalMs = FIRST_INTERVAL_MS;
    this.host.helper.tell('notify', problem === null ? 'healthy' : 'unhealthy');
    membership.node.env.log(problem ? 'warn' : 'info', `the node is ${problem ? `unhealthy: ${problem}` : 'healthy'}`);
    membership.greet();
  }

  /** For an event whose result changes nothing. */
  async run(event: 'startrecovery' | 'recovered' | 'ipreallocated'): Promise<void> {
    // No event comes before `setup` or after `shutdown`.
    if (this.next !== undefined && this.next !== 'setup')
      await this.host.helper.call('runEvent', event).catch(() => {});
  }

  shutDown(): Promise<unknown> {
    this.next = undefined;
    this.shutdown ??= this.host.helper.call('runEvent', 'shutdown').catch(() => {});
    return this.shutdown;
  }
}
