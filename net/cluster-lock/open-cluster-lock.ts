import { MainzError } from '../../api/errors.js';
import { EtcdDriver } from './etcd-driver.js';
import { FileDriver } from './file-driver.js';
import { HelperLock } from './helper-lock.js';
import { type LockContext, type OpenClusterLock, PolledLock } from './polled-lock.js';

/** `setting` is the `clusterLock` option. */
export async function openClusterLock(
  setting: string,
  delayMs: number,
  holderName: string,
  context: LockContext,
): Promise<OpenClusterLock> {
  if (setting.startsWith('!')) return new HelperLock(setting, delayMs, context);
  if (/^etcds?:/i.test(setting)) return new PolledLock(new EtcdDriver(setting, delayMs, holderName, context), context);
  if (/^[a-z]+:\/\//i.test(setting)) {
    throw new MainzError('INVALID', "clusterLock must be a file's path, !command, or etcd://host:port/key");
  }
  return new PolledLock(await FileDriver.open(setting, context.leaseMs), context);
}
