import type { Server } from 'node:net';
import { MainzError, messageOf } from '../../api/errors.js';
import type { Connection } from '../../api/types.js';
import { ClusterLink } from './cluster-link.js';
import { checkStack, ControlDevice, readLockingVersion } from './kernel.js';
import { bindAbstractSocket, type ClientHandler, listen } from './listener.js';
import { ITEM_BYTES_MAX, listOf, type Request, statusOf } from './protocol.js';
import { type Mounter, Volumes } from './volumes.js';

const HISTORY_BYTES = 1024 * 1024;
const IGNORED_LOGGED_MAX = 10;

export interface ControlSettings {
  cluster: string;
  stack: string;
  /** By default the node's id plus 1. */
  nodeNumber?: number;
  sysfs: string;
  device: string;
  socket: string;
}

export interface ControlEnvironment {
  log(level: 'info' | 'warn' | 'error', message: string): void;
  /** The process must end now: with a volume mounted, that is what makes the kernel stop using it. */
  lost(why: string): void;
}

/** OCFS2's control daemon: it keeps a group for each volume in use, and tells the kernel of nodes that fail. */
export class ControlDaemon {
  private volumes!: Volumes;
  private link!: ClusterLink;
  private device!: ControlDevice;
  private server!: Server;
  /** The latest lines of the log, for DUMP. */
  private readonly history: string[] = [];
  private historyBytes = 0;
  private isStopped = false;

  private constructor(
    private readonly settings: ControlSettings,
    private readonly env: ControlEnvironment,
  ) {}

  static async start(
    connection: Connection,
    settings: ControlSettings,
    env: ControlEnvironment,
  ): Promise<ControlDaemon> {
    const { cluster, sysfs } = settings;
    checkStack(sysfs, settings.stack);
    const locking = readLockingVersion(sysfs);
    const descriptor = bindAbstractSocket(settings.socket);
    const daemon = new ControlDaemon(settings, env);
    const { self, reason } = await connection.status();
    if (self < 0) throw new MainzError('UNAVAILABLE', `the node is not serving: ${reason}`);
    const nodeNumber = settings.nodeNumber ?? self + 1;
    const link = await ClusterLink.open(
      connection,
      { cluster, nodeNumber, locking },
      { nodeDown: (uuid, number) => daemon.nodeDown(uuid, number), lost: (why) => env.lost(why) },
    );
    daemon.link = link;
    try {
      daemon.device = ControlDevice.open(settings.device, nodeNumber, link.card.locking);
    } catch (error) {
      await link.leave();
      throw error;
    }
    daemon.volumes = new Volumes(cluster, link.joinVolume);
    daemon.server = await listen(descriptor, () => daemon.newClient());
    const { major, minor } = link.card.locking;
    daemon.log('info', `serving the cluster ${cluster} as node ${nodeNumber}, with locking protocol ${major}.${minor}`);
    return daemon;
  }

  /** Resolves with false, and goes on, while a volume is in use. */
  async tryStop(): Promise<boolean> {
    const { uuids } = this.volumes;
    if (uuids.length > 0) this.log('warn', `not exiting, as these volumes are in use: ${JSON.stringify(uuids)}`);
    if (uuids.length > 0 || this.isStopped) return false;
    this.isStopped = true;
    this.server.close();
    this.device.close();
    await this.link.leave();
    return true;
  }

  private nodeDown(uuid: string, nodeNumber: number): void {
    this.log('warn', `node ${nodeNumber} is down, and had the volume ${JSON.stringify(uuid)}`);
    try {
      this.device.nodeDown(uuid, nodeNumber);
    } catch (error) {
      this.log('error', `the kernel refused the notice: ${messageOf(error)}`);
    }
  }

  private newClient(): ClientHandler {
    const mounter: Mounter = { uuid: undefined, isGone: false };
    let ignoredCount = 0;
    return {
      answer: (request) => this.answer(mounter, request),
      ignored: (message) => {
        const text = JSON.stringify(message.toString('latin1').split('\0', 1)[0]);
        if (++ignoredCount <= IGNORED_LOGGED_MAX) this.log('warn', `ignored the message ${text}`);
      },
      gone: () => this.volumes.gone(mounter),
    };
  }

  private async answer(mounter: Mounter, { command, fields }: Request): Promise<string[]> {
    const { volumes } = this;
    if (this.isStopped) return [statusOf('EIO', 'the daemon is exiting')];
    const logged = (status: string): string[] => {
      this.log('info', JSON.stringify([command, ...fields, status]));
      return [status];
    };
    switch (command) {
      case 'MOUNT':
        return logged(await volumes.mount(mounter, fields));
      case 'MRESULT':
        return logged(await volumes.mountResult(mounter, fields));
      case 'UNMOUNT':
        return logged(await volumes.unmount(fields));
      case 'LISTCLUSTERS':
        return listOf([this.settings.cluster]);
      case 'LISTFS': {
        const refusal = volumes.refusalOf(fields[0], fields[1]);
        return refusal === undefined ? listOf(volumes.uuids) : [refusal];
      }
      case 'DUMP':
        return listOf(this.history.join('').match(new RegExp(`.{1,${ITEM_BYTES_MAX}}`, 'gs')) ?? []);
    }
  }

  private log(level: 'info' | 'warn' | 'error', message: string): void {
    this.env.log(level, message);
    const line = `${new Date().toISOString()} ${message}\n`;
    this.history.push(line);
    this.historyBytes += line.length;
    while (this.historyBytes > HISTORY_BYTES) this.historyBytes -= (this.history.shift() as string).length;
  }
}
