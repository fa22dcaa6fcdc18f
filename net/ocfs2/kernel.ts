import { closeSync, openSync, readFileSync, readSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { MainzError, messageOf } from '../../api/errors.js';

const DEVICE_PROTOCOL = 'T01\n';
const PROTOCOL_LIST_BYTES_MAX = 4096;

export interface Version {
  major: number;
  minor: number;
}

const hex = (number: number, digits: number): string => number.toString(16).toUpperCase().padStart(digits, '0');

function readAttribute(sysfs: string, name: string): string {
  try {
    return readFileSync(join(sysfs, name), 'latin1').trim();
  } catch (error) {
    throw new MainzError('UNAVAILABLE', `${messageOf(error)}; load the modules ocfs2 and ocfs2_stack_user`);
  }
}

export function checkStack(sysfs: string, stack: string): void {
  const found = readAttribute(sysfs, 'cluster_stack');
  if (found === stack) return;
  const path = join(sysfs, 'cluster_stack');
  throw new MainzError(
    'INVALID',
    `${path} names the stack ${JSON.stringify(found)}; write ${stack} to it, or set --stack`,
  );
}

export function readLockingVersion(sysfs: string): Version {
  const text = readAttribute(sysfs, 'max_locking_protocol');
  const [major, minor] = /^(\d{1,3})\.(\d{1,3})$/.exec(text)?.slice(1).map(Number) ?? [];
  if (major <= 255 && minor <= 255) return { major, minor };
  const path = join(sysfs, 'max_locking_protocol');
  throw new MainzError('UNAVAILABLE', `${path} holds ${JSON.stringify(text)} and no version; load the module ocfs2`);
}

/** The kernel's control device. Closing it while a volume is mounted reboots the machine. */
export class ControlDevice {
  private constructor(private readonly descriptor: number) {}

  static open(path: string, nodeNumber: number, { major, minor }: Version): ControlDevice {
    let device: ControlDevice | undefined;
    try {
      device = new ControlDevice(openSync(path, 'r+'));
      if (!device.readProtocols().includes(DEVICE_PROTOCOL)) throw new Error('it does not offer the protocol T01');
      device.write(DEVICE_PROTOCOL);
      device.write(`SETN ${hex(nodeNumber, 8)}\n`);
      device.write(`SETV ${hex(major, 2)} ${hex(minor, 2)}\n`);
      return device;
    } catch (error) {
      device?.close();
      throw new MainzError('UNAVAILABLE', `the handshake with ${path} failed: ${messageOf(error)}`);
    }
  }

  /** The kernel takes no write until the list has been read to its end. */
  private readProtocols(): string {
    const list = Buffer.alloc(PROTOCOL_LIST_BYTES_MAX);
    let length = 0;
    for (let count = 1; count > 0 && length < list.length; length += count)
      count = readSync(this.descriptor, list, length, list.length - length, null);
    return list.toString('latin1', 0, length);
  }

  nodeDown(uuid: string, nodeNumber: number): void {
    this.write(`DOWN ${uuid} ${hex(nodeNumber, 8)}\n`);
  }

  private write(message: string): void {
    if (writeSync(this.descriptor, Buffer.from(message, 'latin1')) !== message.length)
      throw new Error('it took only part of a message');
  }

  close(): void {
    closeSync(this.descriptor);
  }
}
