import { parsers } from 'prettier/plugins/yaml';

const PLAIN_WORDS = { true: true, false: false, null: null };

function valueOf(node) {
  switch (node?.type) {
    case 'mapping':
    case 'flowMapping':
      return Object.fromEntries(node.children.map(({ children }) => children.map(valueOf)));
    case 'sequence':
    case 'flowSequence':
      return node.children.map(valueOf);
    case 'documentBody':
    case 'mappingKey':
    case 'mappingValue':
    case 'sequenceItem':
    case 'flowSequenceItem':
      return valueOf(node.children[0]);
    case 'plain':
      if (Object.hasOwn(PLAIN_WORDS, node.value)) return PLAIN_WORDS[node.value];
      return /^\d+$/.test(node.value) ? Number(node.value) : node.value;
    case 'quoteSingle':
    case 'quoteDouble':
      return node.value;
    default:
      throw new Error(`YAML with a node of the type ${node?.type}`);
  }
}

/** The documents of a simple YAML file, by the formatter's parser. */
export async function parseYaml(text) {
  const { children } = await parsers.yaml.parse(text, {});
  return children.map((document) => valueOf(document.children.at(-1)));
}
