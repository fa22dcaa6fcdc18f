import { destination, type Logger, pino, stdTimeFunctions } from 'pino';
import type { NodeSettings } from '../node-options.js';

export type Log = Logger;

/** JSON lines on standard error, written by this thread so that a blocked main thread cannot hold them up. */
export function createLog(level: NodeSettings['logLevel'], node: string): Log {
  const formatters = { level: (label: string) => ({ level: label }) };
  const stream = destination({ dest: 2, sync: true, retryEAGAIN: () => false });
  // A reader that has gone or has stalled must not stop the node.
  stream.on('error', () => {});
  return pino({ level, base: { node }, formatters, timestamp: stdTimeFunctions.isoTime }, stream);
}
