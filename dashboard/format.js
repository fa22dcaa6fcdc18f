const THREE_DIGITS = new Intl.NumberFormat('en', { maximumSignificantDigits: 3 });
const COMPACT = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });
const WHOLE = new Intl.NumberFormat('en', { maximumFractionDigits: 0 });
const CLOCK = new Intl.DateTimeFormat('en', { timeStyle: 'medium', hourCycle: 'h23' });
const DAY = new Intl.DateTimeFormat('en', { month: 'short', day: 'numeric' });

export const formatCount = (count) => (count < 100 ? THREE_DIGITS : WHOLE).format(count);
export const formatCompact = (count) => COMPACT.format(count);

/** In the browser's time zone. */
export const formatClock = (atMs) => CLOCK.format(atMs);
export const formatMoment = (atMs) => `${DAY.format(atMs)} ${CLOCK.format(atMs)}`;

export function formatWait(us) {
  if (us < 999.5) return `${THREE_DIGITS.format(us)} µs`;
  if (us < 999_500) return `${THREE_DIGITS.format(us / 1e3)} ms`;
  return `${THREE_DIGITS.format(us / 1e6)} s`;
}

export function formatDuration(ms) {
  const seconds = Math.floor(ms / 1000);
  const minutes = Math.floor(seconds / 60);
  const hours = Math.floor(minutes / 60);
  if (seconds < 1) return `${Math.floor(ms)} ms`;
  if (minutes < 1) return `${seconds} s`;
  if (hours < 1) return `${minutes} min ${seconds % 60} s`;
  if (hours < 24) return `${hours} h ${minutes % 60} min`;
  return `${Math.floor(hours / 24)} d ${hours % 24} h`;
}

export function formatSize(bytes) {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${formatCount(bytes / 1024 ** power)} ${units[power]}`;
}
