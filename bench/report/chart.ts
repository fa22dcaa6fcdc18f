import type { Axis } from './axis.js';
import { element, textElement } from './markup.js';

export interface Series {
  label: string;
  /** An index into the palette. */
  colour: number;
  dashed?: boolean;
  /** Each point is a run of its own, and gets a dot. */
  dots?: boolean;
  /** A null leaves a gap. */
  points: { x: number; y: number | null }[];
}

/** Panels stand above each other and share the horizontal axis. */
export interface Panel {
  y: Axis;
  height: number;
  series: Series[];
}

export interface Chart {
  title: string;
  x: Axis;
  panels: Panel[];
  marks?: { x: number; text: string }[];
}

// Middle tones on no background, because an image cannot know whether its page is light or dark.
const PALETTE = ['#2f7de1', '#d97400', '#c04fa6', '#12917a', '#8b6fe0', '#d9534f', '#7d9417', '#a3784f'];
const INK = '#737b86';

const WIDTH = 720;
const LEFT = 68;
const RIGHT = WIDTH - 28;
const LINE_HEIGHT = 18;
/** Generous, as the reader's font is unknown. */
const CHARACTER_WIDTH = 7;
const LINE_CHARACTERS_MAX = 84;
const MARK_RADIUS = 8;

export const COLOURS = PALETTE.length;

function clipped(text: string, lengthMax: number): string {
  const characters = [...text];
  return characters.length > lengthMax ? `${characters.slice(0, lengthMax - 1).join('')}…` : text;
}

function wrapped(text: string): string[] {
  const line = new RegExp(`.{1,${LINE_CHARACTERS_MAX}}(?= |$)|.{1,${LINE_CHARACTERS_MAX}}`, 'gsu');
  return text.match(line) ?? [];
}

function stroke(series: Series): Record<string, string | undefined> {
  return {
    fill: 'none',
    stroke: PALETTE[series.colour % COLOURS],
    'stroke-width': '2',
    'stroke-dasharray': series.dashed ? '4 5' : undefined,
  };
}

function rule(x1: number, y1: number, x2: number, y2: number, opacity = '0.22', dashes?: string): string {
  return element('line', { x1, y1, x2, y2, stroke: 'currentColor', opacity, 'stroke-dasharray': dashes });
}

/** Draws from the top down. */
class Drawing {
  readonly parts: string[] = [];
  bottom = 0;

  constructor(private readonly chart: Chart) {
    this.#line(clipped(chart.title, 72), { x: 8, 'font-size': 14, 'font-weight': 600 });
    this.bottom += 6;
    chart.panels.forEach((panel) => this.#panel(panel));
    this.#horizontalLabels();
    this.#markTexts();
  }

  #x(value: number): number {
    return LEFT + this.chart.x.position(value) * (RIGHT - LEFT);
  }

  #line(text: string, attributes: Record<string, string | number>): void {
    this.bottom += LINE_HEIGHT;
    this.parts.push(textElement('text', text, { y: this.bottom, ...attributes }));
  }

  #panel(panel: Panel): void {
    const { x: xAxis, panels, marks = [] } = this.chart;
    this.#legend(panel);
    if (panel === panels[0] && marks.length > 0) this.#markNumbers();
    const top = this.bottom + 14;
    const bottom = top + panel.height;
    const y = (value: number): number => bottom - panel.y.position(value) * panel.height;
    for (const { value, label } of panel.y.ticks) {
      const place = { x: LEFT - 8, y: y(value) + 4, 'text-anchor': 'end' };
      this.parts.push(rule(LEFT, y(value), RIGHT, y(value)), textElement('text', label, place));
    }
    const frame = { x: LEFT, y: top, width: RIGHT - LEFT, height: panel.height };
    this.parts.push(element('rect', { ...frame, fill: 'none', stroke: 'currentColor', opacity: '0.22' }));
    for (const { value } of xAxis.ticks) this.parts.push(rule(this.#x(value), top, this.#x(value), bottom));
    for (const { x } of marks) this.parts.push(rule(this.#x(x), top - 4, this.#x(x), bottom, '1', '3 3'));
    // The first series matters most, so it lies on top.
    for (const series of panel.series.toReversed()) this.#series(series, y);
    this.bottom = bottom + (panel === panels.at(-1) ? 0 : 12);
  }

  #legend(panel: Panel): void {
    this.#line(panel.y.title, { x: 8 });
    if (panel.series.length === 1 && this.chart.panels.length > 1) return;
    const start = Math.max(LEFT, 32 + panel.y.title.length * CHARACTER_WIDTH);
    let x = start;
    for (const series of panel.series) {
      const label = clipped(series.label, 60);
      const width = 26 + label.length * CHARACTER_WIDTH;
      if (x > start && x + width > WIDTH) [x, this.bottom] = [start, this.bottom + LINE_HEIGHT];
      const y = this.bottom;
      this.parts.push(
        element('line', { x1: x, y1: y - 4, x2: x + 20, y2: y - 4, ...stroke(series) }),
        textElement('text', label, { x: x + 26, y }),
      );
      x += width + 12;
    }
  }

  #series(series: Series, y: (value: number) => number): void {
    const style = stroke(series);
    const dots: string[] = [];
    const steps = series.points.map((point, index) => {
      if (point.y === null) return '';
      const [cx, cy] = [this.#x(point.x), y(point.y)];
      if (series.dots) dots.push(element('circle', { cx, cy, r: 3, fill: style.stroke }));
      const place = `${cx.toFixed(1)},${cy.toFixed(1)}`;
      // With a round cap, the empty step shows a point that has no neighbours.
      return index === 0 || series.points[index - 1].y === null ? `M${place}h0` : `L${place}`;
    });
    this.parts.push(element('path', { d: steps.join(''), ...style }, textElement('title', series.label)), ...dots);
  }

  #markNumbers(): void {
    this.bottom += 14;
    const marks = this.chart.marks ?? [];
    let x = -Infinity;
    marks.forEach((mark, index) => {
      // Marks that are close in time stand side by side.
      const room = 2 * MARK_RADIUS + 2;
      x = Math.min(Math.max(this.#x(mark.x), x + room), WIDTH - room * (marks.length - index));
      this.#markNumber(index, x, this.bottom);
    });
  }

  #markNumber(index: number, x: number, y: number): void {
    this.parts.push(
      element('circle', { cx: x, cy: y, r: MARK_RADIUS, fill: 'none', stroke: 'currentColor' }),
      textElement('text', String(index + 1), { x, y: y + 3.5, 'text-anchor': 'middle', 'font-size': 10 }),
    );
  }

  #horizontalLabels(): void {
    const { ticks, title } = this.chart.x;
    this.bottom += LINE_HEIGHT;
    for (const { value, label } of ticks) {
      this.parts.push(textElement('text', label, { x: this.#x(value), y: this.bottom, 'text-anchor': 'middle' }));
    }
    this.#line(title, { x: (LEFT + RIGHT) / 2, 'text-anchor': 'middle' });
  }

  #markTexts(): void {
    this.chart.marks?.forEach((mark, index) => {
      this.bottom += 2;
      this.#markNumber(index, LEFT + MARK_RADIUS, this.bottom + LINE_HEIGHT - 4);
      for (const line of wrapped(mark.text)) this.#line(line, { x: LEFT + 24 });
    });
  }
}

/** A whole SVG document, which may also stand in an HTML page. There, CSS may set its `color`. */
export function drawChart(chart: Chart): string {
  const { parts, bottom } = new Drawing(chart);
  const height = bottom + 10;
  const attributes = {
    xmlns: 'http://www.w3.org/2000/svg',
    viewBox: `0 0 ${WIDTH} ${height}`,
    width: WIDTH,
    height,
    role: 'img',
    'aria-label': chart.title,
    color: INK,
    fill: 'currentColor',
    'font-family': 'system-ui, sans-serif',
    'font-size': 12,
    'stroke-linecap': 'round',
    'stroke-linejoin': 'round',
  };
  return element('svg', attributes, `\n${parts.join('\n')}\n`);
}
