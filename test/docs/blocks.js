import { readFileSync } from 'node:fs';

/** The fenced blocks of a Markdown file. The first word after a fence is the language and the others are tags. */
export function fencedBlocks(path) {
  const text = readFileSync(path, 'utf8');
  return [...text.matchAll(/^( *)```(.*)\n([^]*?)^\1```$/gm)].map(({ 1: indent, 2: info, 3: body, index }) => {
    const [language, ...tags] = info.trim().split(/\s+/);
    const code = body.replace(new RegExp(`^${indent}`, 'gm'), '');
    return { language, tags, code, line: text.slice(0, index).split('\n').length };
  });
}
