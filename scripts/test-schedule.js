// Decides which test files run side by side. Most files wait for leases and daemons, so three fit on two cores. But a
// node that gets no processor time misses its lease, so the files that keep both cores busy get more room.

/** A file that is not listed counts as ordinary. A name that ends in a slash stands for a folder. */
const BUSY = [
  'addresses/crowd',
  'bad-days/catch-up',
  'bad-days/descriptors',
  'bad-days/large-results',
  'bad-days/lost-state',
  'bad-days/many-records',
  'bad-days/restore',
  'bench/',
  'cluster/counters',
  'compatibility/',
  'docs/runbook',
  'faults/',
  'gateway/limits',
  'perf/',
  'replicated/interface',
  'samba/counters',
  'scale/',
];

/** These never look at a real clock, so they can live on the time that the others leave. */
const CLOCKLESS = ['addresses/allocate', 'addresses/simulated', 'simulation/'];

/** These start first, the longest at the top, so that the run does not end with one of them alone. */
const LONG = [
  'addresses/failover',
  'docs/runbook',
  'package/install',
  'bad-days/catch-up',
  'bad-days/lost-state',
  'gateway/limits',
  'addresses/samba',
  'bad-days/descriptors',
  'compatibility/',
  'samba/',
  'simulation/seeds',
  'package/clone',
  'gateway/failure',
  'gateway/protocol',
  'docs/examples',
  'cluster/cluster-lock',
  'persistent/',
  'library/',
];

const FILES_MAX = 3;

const indexIn = (list, file) =>
  list.findIndex((name) => `/${file}`.includes(`/test/${name}${name.endsWith('/') ? '' : '.test.js'}`));
export const isBusy = (file) => indexIn(BUSY, file) >= 0;
export const isClockless = (file) => indexIn(CLOCKLESS, file) >= 0;

export function longestFirst(files) {
  const rank = (file) => (indexIn(LONG, file) < 0 ? LONG.length : indexIn(LONG, file));
  return files.toSorted((a, b) => rank(a) - rank(b));
}

/**
 * The waiting file to start beside those that run, if there is room for one. There is room for three files of which one
 * is busy, or for two busy ones. One clockless file runs besides, and more once nothing else waits.
 */
export function nextFile(waiting, running) {
  const timed = waiting.filter((file) => !isClockless(file));
  if (timed.length === 0) return running.length < FILES_MAX ? waiting[0] : undefined;
  if (timed.length < waiting.length && !running.some(isClockless)) return waiting.find(isClockless);

  const others = running.filter((file) => !isClockless(file));
  const busyCount = others.filter(isBusy).length;
  if (others.length === FILES_MAX || busyCount === 2) return undefined;
  const [busy, ordinary] = [timed.find(isBusy), timed.find((file) => !isBusy(file))];
  if (busyCount === 0) return busy ?? ordinary;
  return ordinary ?? (others.length === 1 ? busy : undefined);
}
