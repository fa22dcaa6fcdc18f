// XML forbids some of these outright, and the others would hide or reorder the text around them.
const UNSEEN = /[\p{Control}\p{Bidi_Control}\p{Surrogate}\ufffe\uffff]/gu;

/** Text that HTML and SVG show as it is, in an element or in a quoted attribute. */
export function escaped(text: string): string {
  return text
    .replace(UNSEEN, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`)
    .replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

type Attributes = Record<string, string | number | undefined>;

/** The children are markup. Numbers are coordinates, for which a tenth of a pixel is enough. */
export function element(name: string, attributes: Attributes, ...children: (string | string[])[]): string {
  const pairs = Object.entries(attributes).flatMap(([key, value]) => {
    if (value === undefined) return [];
    return ` ${key}="${typeof value === 'number' ? Number(value.toFixed(1)) : escaped(value)}"`;
  });
  return `<${name}${pairs.join('')}>${children.flat().join('')}</${name}>`;
}

export function textElement(name: string, text: string, attributes: Attributes = {}): string {
  return element(name, attributes, escaped(text));
}
