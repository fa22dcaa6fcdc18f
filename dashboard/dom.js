const SVG = 'http://www.w3.org/2000/svg';

/** Characters that would not show, or would reorder the text round them. */
const UNSEEN = /([\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}\p{Default_Ignorable_Code_Point}])/u;
const SHORT_ESCAPES = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter(Boolean));
  return element;
}

/** Strings among the children become text, never markup. Falsy children are left out. */
export function html(tag, attributes, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes, ...children) {
  return filled(document.createElementNS(SVG, tag), attributes, children);
}

/** A key, name or message. Each of its characters is visible, and none affects its neighbours. */
export function userText(text, className = '') {
  const parts = text.split(UNSEEN).map((part, index) => {
    if (index % 2 === 0) return part;
    return html('span', { class: 'escape' }, SHORT_ESCAPES[part] ?? `\\u{${part.codePointAt(0).toString(16)}}`);
  });
  return html('bdi', { class: className, dir: 'ltr' }, parts);
}

/** Replaces only what differs, so that a selection or a scroll position outlasts an update. */
export function show(parent, children) {
  const wanted = children.filter(Boolean);
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
  wanted.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (old === undefined) parent.append(child);
    else if (old.cloneNode().isEqualNode(child.cloneNode())) show(old, [...child.childNodes]);
    else old.replaceWith(child);
  });
}

export function empty(message) {
  return html('p', { class: 'empty' }, message);
}

/** Each column is `[title, class, cell(row)]`. On a narrow screen the style sheet puts the titles into the cells. */
export function table(columns, rows) {
  const titles = columns.map(([title, kind]) => html('th', { scope: 'col', class: kind }, title));
  const cells = (row) =>
    columns.map(([title, kind, cell]) => html('td', { class: kind, 'data-title': title }, cell(row)));
  const body = rows.map((row) => html('tr', {}, cells(row)));
  return html('table', {}, html('thead', {}, html('tr', {}, titles)), html('tbody', {}, body));
}
