import { empty, html, show, userText } from './dom.js';
import { formatClock, formatDuration, formatMoment } from './format.js';
import { Source } from './source.js';
import * as views from './views.js';

const VERDICT_LINES_MAX = 6;

const status = new Source('v1/status');
const history = new Source('v1/history');
const hotKeys = new Source('v1/top');
const locks = new Source('v1/locks');

const byId = (id) => document.getElementById(id);

/** A section of the page, which shows one source through the view of the same name. */
class Panel {
  #pointerX = undefined;

  constructor(name, source) {
    this.source = source;
    this.view = views[name];
    this.section = byId(name);
    this.content = this.section.querySelector('.content');
  }

  /** For a chart, which is drawn to fit and follows the pointer. */
  interactive() {
    const point = (x) => {
      this.#pointerX = x;
      this.draw();
    };
    const follow = (event) => point(event.clientX - this.content.getBoundingClientRect().left);
    this.content.addEventListener('pointermove', follow);
    this.content.addEventListener('pointerdown', follow);
    this.content.addEventListener('pointerleave', () => point(undefined));
    window.addEventListener('resize', () => this.draw());
    return this;
  }

  draw() {
    const { data, problem } = this.source;
    const area = { width: this.content.clientWidth, pointerX: this.#pointerX };
    show(this.content, data === undefined ? [empty(problem ? 'No data.' : 'Loading…')] : this.view(data, area));
  }

  markFreshness() {
    const { isStale, problem, updatedAtMs } = this.source;
    this.section.classList.toggle('stale', isStale);
    // If the status is stale too, the verdict says so once for the whole page.
    const needsNote = isStale && !status.isStale;
    const age = updatedAtMs !== undefined && `Stale since ${formatClock(updatedAtMs)}`;
    const note = [age, problem].filter(Boolean).join('. ');
    show(this.section.querySelector('.note'), needsNote ? [userText(note)] : []);
  }
}

const panels = [
  new Panel('figures', status),
  new Panel('nodes', status),
  new Panel('addresses', status),
  new Panel('rates', history).interactive(),
  new Panel('waits', history).interactive(),
  new Panel('events', history),
  new Panel('keys', hotKeys),
  new Panel('locks', locks),
];

function currentVerdict() {
  const { data, problem, isStale, updatedAtMs } = status;
  if (!isStale) return data ? views.verdict(data) : { tone: 'plain', headline: 'Asking the gateway…', lines: [] };
  const age = data && `The data below is stale: it is from ${formatMoment(updatedAtMs)}.`;
  if (problem === undefined) return { tone: 'warn', headline: 'Waiting for the gateway', lines: [age] };
  const advice = 'This page keeps trying. The other nodes may still be serving.';
  return { tone: 'bad', headline: problem, lines: [age, advice].filter(Boolean) };
}

function drawFreshness() {
  const { tone, headline, lines } = currentVerdict();
  const shown = lines.slice(0, VERDICT_LINES_MAX);
  if (lines.length > shown.length) shown.push(`And ${lines.length - shown.length} more: mainz status lists all.`);
  const paragraphs = shown.map((line) => html('p', {}, userText(line)));
  show(byId('verdict'), [html('div', { class: tone }, html('h2', {}, userText(headline)), paragraphs)]);
  document.title = `${headline} · mainz`;
  if (status.data !== undefined) {
    byId('updated').textContent = status.isStale
      ? `Stale for ${formatDuration(Date.now() - status.updatedAtMs)}`
      : `Updated ${formatClock(status.updatedAtMs)}`;
  }
  for (const panel of panels) panel.markFreshness();
}

function draw(source) {
  drawFreshness();
  byId('addresses').hidden = !status.data?.addresses.length;
  for (const panel of panels) if (panel.source === source) panel.draw();
}

byId('gateway').textContent = location.host;
for (const source of [status, history, hotKeys, locks]) {
  draw(source);
  source.poll(() => draw(source));
}
setInterval(drawFreshness, 1000);
