import type { RecordBackend } from './backend.js';
import { MainzError } from './errors.js';
import { valueBytes } from './input.js';
import { detached } from './notices.js';
import { Operation, packFields, textField, Topic } from './operations.js';
import type { Bytes, MessageListener } from './types.js';

/** Messages belong to no database, but travel like the operations of one. */
export const MESSAGES_DATABASE = 'mainz:messages';

function serviceKey(serviceId: bigint): Uint8Array {
  if (typeof serviceId !== 'bigint' || BigInt.asUintN(64, serviceId) !== serviceId) {
    throw new MainzError('INVALID', 'a service id is a bigint from 0 to 2^64 - 1');
  }
  return new Uint8Array(BigUint64Array.of(serviceId).buffer);
}

export async function sendMessage(
  backend: RecordBackend,
  to: number | 'all',
  serviceId: bigint,
  data: Bytes,
): Promise<void> {
  if (to !== 'all' && !Number.isInteger(to))
    throw new MainzError('INVALID', 'a message goes to a node\'s id, or to "all"');
  const fields = packFields([to === 'all' ? undefined : textField(to), valueBytes(data)]);
  await backend.perform(Operation.send, serviceKey(serviceId), fields, {});
}

export async function listenForMessages(
  backend: RecordBackend,
  serviceId: bigint,
  listener: MessageListener,
): Promise<() => void> {
  const deliver = detached(listener);
  return backend.subscribe(Topic.service, serviceKey(serviceId), {
    notice: (from, data) => data !== undefined && deliver(data, { from }),
  });
}
