import { InvalidArgumentError } from 'commander';
import { DURATION_MS_MAX } from '../api/limits.js';

export function parseInteger(text: string): number {
  if (!/^\d{1,15}$/.test(text.trim())) throw new InvalidArgumentError('Write a whole number.');
  return Number(text);
}

export function parseExitCode(text: string): number {
  const code = parseInteger(text);
  if (code > 255) throw new InvalidArgumentError('Write a number from 0 to 255.');
  return code;
}

export function parseList(text: string): string[] {
  const items = text.split(/[\s,]+/).filter((item) => item !== '');
  if (items.length === 0) throw new InvalidArgumentError('Write one or more addresses, separated by commas.');
  return items;
}

/** As in GNU tools, `M` and `MiB` count in 1024s and `MB` in 1000s. */
export function parseSizeBytes(text: string): number {
  const match = /^(\d+(?:\.\d+)?) *(?:b|([kmgt])(i?b?))?$/.exec(text.trim().toLowerCase());
  if (match === null) throw new InvalidArgumentError('Write a size such as 512MiB or 2GiB.');
  const [, amount, prefix, suffix] = match;
  const power = prefix === undefined ? 0 : 'kmgt'.indexOf(prefix) + 1;
  return Math.round(Number(amount) * (suffix === 'b' ? 1000 : 1024) ** power);
}

const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

/** A bare number counts seconds, as in flock(1) and sleep(1). */
export function parseDurationMs(text: string): number {
  const match = /^(\d+(?:\.\d*)?|\.\d+) *(ms|[smhd])?$/.exec(text.trim().toLowerCase());
  if (match === null) throw new InvalidArgumentError('Write seconds, or a time such as 500ms, 10m or 1h.');
  const exactMs = Number(match[1]) * UNIT_MS[match[2] ?? 's'];
  if (exactMs > DURATION_MS_MAX) throw new InvalidArgumentError(`The longest is ${DURATION_MS_MAX}ms, about 24 days.`);
  // Zero means "do not wait", which no positive time may become.
  return exactMs === 0 ? 0 : Math.max(1, Math.round(exactMs));
}

/** Node.js turns bytes that are not UTF-8 into U+FFFD, which would damage a value and merge two keys. */
export function parseText(text: string): string {
  if (text.includes('\ufffd')) throw new InvalidArgumentError('It is not UTF-8. A value may come from standard input.');
  return text;
}
