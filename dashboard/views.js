import { chart, RATES, WAITS } from './chart.js';
import { empty, html, table, userText } from './dom.js';
import { formatCount, formatDuration, formatMoment, formatSize } from './format.js';

const ROWS_MAX = 10;
const WAITERS_SHOWN_MAX = 3;
const LONG_LOCK_MS = 10_000;
const MEMORY_SHARE_HIGH = 0.9;

/** Any other state is shown as a warning. */
const TONES = {
  ok: 'good',
  held: 'good',
  disconnected: 'bad',
  unhealthy: 'bad',
  banned: 'bad',
  unassigned: 'bad',
  error: 'bad',
  info: 'plain',
};

const badge = (state) => html('span', { class: `badge ${TONES[state] ?? 'warn'}` }, state);
const detail = (...children) => html('span', { class: 'detail' }, ...children);

const describeNode = ({ id, state, reason }) => `Node ${id} is ${state}${reason ? `: ${reason}` : '.'}`;

const total = (nodes, count) => nodes.reduce((sum, node) => sum + node[count], 0);

function describeBackups(nodes) {
  const lackingCount = total(nodes, 'recordsWithoutBackup');
  const lacking = `${formatCount(lackingCount)} replicated ${lackingCount === 1 ? 'record lacks' : 'records lack'} a backup`;
  if (nodes.some(({ backingUp }) => backingUp))
    return [lackingCount > 0 ? `${lacking}. New ones are due.` : 'Replicated records may lack a backup.'];
  // A cluster of one is not meant to have any.
  return lackingCount > 0 && nodes.length > 1 ? [`${lacking}, since too few nodes are active.`] : [];
}

/** What an operator must know first: `{ tone, headline, lines }`. */
export function verdict(status) {
  const who = status.self < 0 ? 'This node' : `Node ${status.self}`;
  const lines = [
    ...(status.recovering ? ['The cluster is recovering.'] : []),
    ...status.nodes.filter(({ state }) => state !== 'ok').map(describeNode),
    ...describeBackups(status.nodes),
    ...status.addresses.filter(({ state }) => state === 'unassigned').map(({ address }) => `No node holds ${address}.`),
    ...status.scripts
      .filter(({ outcome }) => outcome !== 'ok')
      .map(({ script, event, outcome }) => `${script} ${outcome === 'failed' ? 'failed' : 'timed out'} on ${event}.`),
    ...status.warnings,
  ];
  if (status.serving) return { tone: lines.length > 0 ? 'warn' : 'good', headline: `${who} is serving`, lines };
  return { tone: 'bad', headline: `${who} is not serving`, lines: [status.reason ?? 'It gave no reason.', ...lines] };
}

export function figures({ nodes, leader, generation, protocol, recovering, local }) {
  const okCount = nodes.filter(({ state }) => state === 'ok').length;
  const isMemoryShort = local.memoryUsedBytes > MEMORY_SHARE_HIGH * local.memoryLimitBytes;
  const figure = (title, value, remark, isAmiss = false) =>
    html(
      'div',
      { class: 'card' },
      html('dt', {}, title),
      html('dd', { class: isAmiss ? 'amiss' : '' }, value, detail(remark)),
    );
  const all = [
    figure('Nodes ok', `${okCount}`, `of ${nodes.length}`, okCount < nodes.length),
    figure('Leader', leader === null ? 'none' : `node ${leader}`, '', leader === null),
    figure('Generation', `${generation}`, recovering ? 'recovering' : `protocol ${protocol}`, recovering),
    figure('Entries here', formatCount(local.entries), ''),
    figure('Memory here', formatSize(local.memoryUsedBytes), `of ${formatSize(local.memoryLimitBytes)}`, isMemoryShort),
  ];
  const replicatedCount = total(nodes, 'replicatedRecords');
  if (replicatedCount > 0) {
    const lacking = formatCount(total(nodes, 'recordsWithoutBackup'));
    all.push(
      figure('Without a backup', lacking, `of ${formatCount(replicatedCount)}`, describeBackups(nodes).length > 0),
    );
  }
  return [html('dl', {}, all)];
}

export function nodes(status) {
  if (status.nodes.length === 0) return [empty('This node knows of no cluster yet.')];
  const roles = ({ id, voter }) => [
    id === status.leader && 'leader',
    voter && 'voter',
    id === status.self && 'this node',
  ];
  const columns = [
    ['Node', 'short', ({ id }) => html('b', {}, `${id}`)],
    ['State', 'short untitled', ({ state }) => badge(state)],
    // A founder is named after its address.
    [
      'Address',
      'name untitled',
      ({ name, address }) => [userText(address, 'code'), name !== address && userText(name)],
    ],
    ['Role', 'short untitled', (node) => roles(node).filter(Boolean).join(', ')],
    ['Shards', 'number', ({ shards }) => `${shards}`],
    ['Reason', 'prose untitled', ({ reason }) => reason && userText(reason)],
  ];
  return [table(columns, status.nodes)];
}

export function addresses(status) {
  const columns = [
    ['Address', 'name untitled', ({ address, prefixLength }) => userText(`${address}/${prefixLength}`, 'code')],
    ['State', 'short untitled', ({ state }) => badge(state)],
    ['Node', 'short', ({ node }) => node !== null && `${node}`],
    ['Interface', 'name', (address) => address.interface && userText(address.interface)],
    ['Candidates', 'name', ({ candidates }) => candidates.join(', ') || 'none'],
    ['Problem', 'prose untitled', ({ problem }) => problem && userText(problem)],
  ];
  return [table(columns, status.addresses)];
}

export function rates({ samples }, area) {
  if (samples.length > 0) return chart(RATES, samples, area);
  return [empty('There are no samples yet. A node with --no-metrics takes none, and lists no keys or holders.')];
}

export function waits({ samples }, area) {
  const hasWaits = samples.some(({ waitP50Us }) => waitP50Us !== null);
  return hasWaits ? chart(WAITS, samples, area) : [empty('No lock was granted after a wait lately.')];
}

function firstRows(columns, rows, command) {
  const more = [`The first ${ROWS_MAX}. `, html('code', {}, `${command} --limit ${rows.length}`), ' lists more.'];
  return [table(columns, rows.slice(0, ROWS_MAX)), rows.length > ROWS_MAX && html('p', { class: 'more' }, more)];
}

const KEY_COLUMNS = [
  ['Key', 'key untitled', ({ key }) => (key === '' ? detail('the empty key') : userText(key, 'code'))],
  ['Database', 'name', ({ database, replicated }) => [userText(database), replicated && detail(' (replicated)')]],
];

export function keys(hotKeys) {
  if (hotKeys.length === 0) return [empty('No key was used lately.')];
  const columns = [
    ...KEY_COLUMNS,
    ['Nodes', 'name', (key) => key.nodes.join(', ')],
    ['Uses', 'number', ({ perSecond }) => `${formatCount(perSecond)}/s`],
  ];
  return firstRows(columns, hotKeys, 'mainz top');
}

function party({ node, who, forMs }) {
  const duration = html('b', { class: forMs >= LONG_LOCK_MS ? 'amiss' : '' }, formatDuration(forMs));
  return html('div', { class: 'party' }, duration, ' ', detail(userText(`node ${node}, ${who}`)));
}

function waiters(lock) {
  const shown = lock.waiters.slice(0, WAITERS_SHOWN_MAX).map(party);
  const otherCount = lock.waiterCount - shown.length;
  return otherCount > 0 ? [...shown, detail(`and ${formatCount(otherCount)} more`)] : shown;
}

export function locks(statuses) {
  if (statuses.length === 0) return [empty('No lock is held or waited for.')];
  const columns = [
    ...KEY_COLUMNS,
    ['Held', 'parties', ({ holder }) => (holder === null ? detail('no holder seen') : party(holder))],
    ['Waiting', 'parties', waiters],
  ];
  return firstRows(columns, statuses, 'mainz locks');
}

export function events(history) {
  if (history.events.length === 0) return [empty('Nothing has happened yet.')];
  const columns = [
    [
      'Time',
      'short untitled',
      ({ atMs }) => html('time', { datetime: new Date(atMs).toISOString() }, formatMoment(atMs)),
    ],
    ['Level', 'short untitled', ({ level }) => badge(level)],
    ['Message', 'prose untitled', ({ message }) => userText(message)],
  ];
  return [table(columns, history.events.toReversed())];
}
