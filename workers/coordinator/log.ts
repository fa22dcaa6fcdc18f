import { destination, levels, type Logger, pino, stdTimeFunctions } from 'pino';
import type { LoggedEvent } from '../../api/observations.js';
import type { NodeSettings } from '../node/node-options.js';

export type Log = Logger;

const EVENTS_KEPT = 100;
const EVENT_CHARACTERS_MAX = 1024;

/**
 * JSON lines on standard error, written by this thread so that a blocked main thread cannot hold them up. The latest
 * also go into `events`, whatever the level.
 */
export function createLog(level: NodeSettings['logLevel'], node: string, events?: LoggedEvent[]): Log {
  const formatters = { level: (label: string) => ({ level: label }) };
  const stream = destination({ dest: 2, sync: true, retryEAGAIN: () => false });
  // A reader that has gone or has stalled must not stop the node.
  stream.on('error', () => {});
  const options = { level, base: { node }, formatters, timestamp: stdTimeFunctions.isoTime };
  if (events === undefined) return pino(options, stream);
  const write = (line: string): void => {
    const { level: label, msg = '' } = JSON.parse(line) as { level: string; msg?: string };
    if (levels.values[label] >= (levels.values[level] ?? Infinity)) stream.write(line);
    const event = { atMs: Date.now(), level: label, message: msg.slice(0, EVENT_CHARACTERS_MAX) };
    if (label !== 'debug' && events.push(event) > EVENTS_KEPT) events.shift();
  };
  return pino({ ...options, level: level === 'debug' ? level : 'info' }, { write });
}
