import { statSync } from 'node:fs';
import { messageOf } from '../../api/errors.js';
import { type Errno, OK, statusOf } from './protocol.js';

const FILE_SYSTEM = 'ocfs2';
/** The service of a kernel mount, which alone may be there more than once. */
const KERNEL_MOUNT = 'ocfs2';
const UUID_CHARACTERS_MAX = 32;
const INT_MAX = 2 ** 31 - 1;
const VOLUMES_MAX = 1024;
const SERVICES_MAX = 64;

/** Joins the cluster-wide group of a volume, and resolves with the way to leave it. */
export type JoinVolume = (uuid: string) => Promise<() => Promise<void>>;

/** One connection to the daemon. */
export interface Mounter {
  /** The volume that its MOUNT was accepted for. */
  uuid: string | undefined;
  isGone: boolean;
}

interface Volume {
  uuid: string;
  deviceNumber: bigint;
  services: Set<string>;
  /** A mount whose MRESULT is due. `isAdditional`: the service was there before, and stays if the mount fails. */
  mount: { mounter: Mounter; service: string; isAdditional: boolean } | undefined;
  /** Undefined while the group is being joined or left. */
  leave: (() => Promise<void>) | undefined;
}

const WRONG_TYPE = statusOf('EINVAL', `the file system is not ${FILE_SYSTEM}`);
const LONG_UUID = statusOf('ENAMETOOLONG', 'the uuid is too long');
const BUSY = statusOf('EBUSY', 'another operation on the volume is in progress');

/** Who uses which volume on this node. Each method takes a message's arguments, and gives the status to answer with. */
export class Volumes {
  private readonly byUuid = new Map<string, Volume>();

  constructor(
    private readonly cluster: string,
    private readonly join: JoinVolume,
  ) {}

  get uuids(): string[] {
    return [...this.byUuid.keys()];
  }

  refusalOf(fileSystem: string, cluster: string): string | undefined {
    if (fileSystem !== FILE_SYSTEM) return WRONG_TYPE;
    return cluster === this.cluster ? undefined : statusOf('EINVAL', `this cluster is ${this.cluster}`);
  }

  async mount(mounter: Mounter, [fileSystem, uuid, cluster, device, service]: string[]): Promise<string> {
    const refusal = this.refusalOf(fileSystem, cluster);
    if (refusal !== undefined) return refusal;
    if (uuid.length > UUID_CHARACTERS_MAX) return LONG_UUID;
    if (uuid === '') return statusOf('EINVAL', 'the uuid is empty');
    let deviceNumber: bigint;
    try {
      deviceNumber = statSync(Buffer.from(device, 'latin1'), { bigint: true }).rdev;
    } catch (error) {
      return statusOf((error as NodeJS.ErrnoException).code as Errno, 'the device cannot be examined');
    }
    const volume = this.byUuid.get(uuid);
    if (volume !== undefined && volume.deviceNumber !== deviceNumber)
      return statusOf('EINVAL', 'the volume is in use on another device');
    if (this.mountOf(mounter) !== undefined) return statusOf('EBUSY', 'this connection owes an MRESULT');
    if (volume === undefined) return this.mountFirst(mounter, uuid, deviceNumber, service);
    if (volume.mount !== undefined || volume.leave === undefined) return BUSY;
    const isAdditional = volume.services.has(service);
    if (isAdditional && service !== KERNEL_MOUNT) return statusOf('EBUSY', 'the service uses the volume already');
    if (!isAdditional && volume.services.size >= SERVICES_MAX) return statusOf('ENOMEM', 'too many services');
    volume.services.add(service);
    volume.mount = { mounter, service, isAdditional };
    mounter.uuid = uuid;
    return statusOf('EALREADY', 'the group is joined already');
  }

  private async mountFirst(mounter: Mounter, uuid: string, deviceNumber: bigint, service: string): Promise<string> {
    if (this.byUuid.size >= VOLUMES_MAX) return statusOf('ENOMEM', 'too many volumes');
    const volume: Volume = { uuid, deviceNumber, services: new Set([service]), mount: undefined, leave: undefined };
    this.byUuid.set(uuid, volume);
    try {
      volume.leave = await this.join(uuid);
    } catch (error) {
      this.byUuid.delete(uuid);
      return statusOf('EIO', `cannot join the volume's group: ${messageOf(error)}`);
    }
    if (mounter.isGone) return this.remove(volume, service);
    volume.mount = { mounter, service, isAdditional: false };
    mounter.uuid = uuid;
    return OK;
  }

  async mountResult(mounter: Mounter, [fileSystem, uuid, errno, service]: string[]): Promise<string> {
    if (fileSystem !== FILE_SYSTEM) return WRONG_TYPE;
    if (mounter.uuid !== uuid) return statusOf('EINVAL', 'this connection has no mount of that volume');
    const volume = this.mountOf(mounter);
    if (volume?.mount === undefined) return statusOf('ENOENT', 'no mount is in progress');
    if (!volume.services.has(service)) return statusOf('ENOENT', 'the service does not use the volume');
    if (service !== volume.mount.service) return statusOf('EINVAL', 'another service is mounting');
    if (!/^[+-]?\d+$/.test(errno)) return statusOf('EINVAL', 'the errno is no number');
    if (Number(errno) > INT_MAX || Number(errno) < ~INT_MAX) return statusOf('ERANGE', 'the errno is out of range');
    const { isAdditional } = volume.mount;
    volume.mount = undefined;
    return Number(errno) === 0 || isAdditional ? OK : this.remove(volume, service);
  }

  async unmount([fileSystem, uuid, service]: string[]): Promise<string> {
    if (fileSystem !== FILE_SYSTEM) return WRONG_TYPE;
    if (uuid.length > UUID_CHARACTERS_MAX) return LONG_UUID;
    const volume = this.byUuid.get(uuid);
    if (volume?.services.has(service) !== true) return statusOf('ENOENT', 'the service does not use the volume');
    // The earlier mount is gone, so the service now hangs on the one in progress.
    if (volume.mount?.service === service) volume.mount.isAdditional = false;
    return volume.mount !== undefined || volume.leave === undefined ? BUSY : this.remove(volume, service);
  }

  /** A mount that had its go-ahead may have succeeded, so its service stays until an UNMOUNT. */
  gone(mounter: Mounter): void {
    mounter.isGone = true;
    const volume = this.mountOf(mounter);
    if (volume !== undefined) volume.mount = undefined;
  }

  private mountOf(mounter: Mounter): Volume | undefined {
    const volume = this.byUuid.get(mounter.uuid ?? '');
    return volume?.mount?.mounter === mounter ? volume : undefined;
  }

  private async remove(volume: Volume, service: string): Promise<string> {
    const { services, leave } = volume;
    services.delete(service);
    if (services.size > 0) return OK;
    volume.leave = undefined;
    await leave?.();
    this.byUuid.delete(volume.uuid);
    return OK;
  }
}
