import { dirname, resolve } from 'node:path';
import type { MainzError } from '../../api/errors.js';
import { lettersOf, misspeltName, similarName } from '../../api/suggestion.js';
import type { Line } from '../../net/user-files/text-file.js';
import { isPath, SETTINGS } from '../node-options.js';
import {
  type Entry,
  isRefound,
  isSwitch,
  parseEntry,
  REFOUND_CURE,
  REFOUND_PROBLEM,
  type Word,
  WORDS,
} from './entry.js';

const KNOWN_WORDS = WORDS.map(({ word }) => word);
const COMMENT = /(?:^|\s)[#;]/;

/** Repeats the name only if it is nearly an option's: a secret on a line of its own can end in `=` too. */
function unknownName(line: Line, name: string): MainzError {
  const similar = similarName(name.replace(/^mainz_/i, ''), KNOWN_WORDS);
  const shown = misspeltName(name, KNOWN_WORDS) === undefined ? 'such option' : `option "${name}"`;
  const cure = similar === undefined ? 'use a name that "mainz serve --help" lists' : `did you mean ${similar}?`;
  return line.mistake(`there is no ${shown}`, cure);
}

function unquote(line: Line, { name, word }: Word, written: string): string {
  if (/^[“”„‘’]/.test(written)) throw line.mistake(`${word} is in curly quotes`, 'use straight ones');
  if (/^["']/.test(written)) {
    const quoted = /^(["'])(.*?)\1(?:\s+[#;].*)?$/s.exec(written);
    // The greedy reading of `"a", "b"` would be one value with quotes in it.
    if (quoted !== null && !quoted[2].includes(quoted[1])) return quoted[2];
    throw line.mistake(`the quotes of ${word} do not match`, 'put one pair around the whole value');
  }
  const commentAt = written.search(COMMENT);
  if (commentAt === -1) return written;
  if (SETTINGS[name].isSecret) throw line.mistake(`${word} may or may not end at the # or ;`, 'put it in quotes');
  return written.slice(0, commentAt).trimEnd();
}

function parseLine(line: Line, folder: string): Entry {
  const equalsAt = line.text.indexOf('=');
  const beforeComment = line.text.split(COMMENT, 1)[0];
  const hasValue = equalsAt !== -1 && equalsAt < beforeComment.length;
  const name = (hasValue ? line.text.slice(0, equalsAt) : beforeComment).trim();
  if (name.startsWith('[')) throw line.mistake('this file has no sections', 'remove the line');
  if (isRefound(name)) throw line.mistake(REFOUND_PROBLEM, REFOUND_CURE);
  const word = WORDS.find(({ word }) => lettersOf(word) === lettersOf(name));
  if (!hasValue && (word === undefined ? misspeltName(name, KNOWN_WORDS) === undefined : !isSwitch(word)))
    throw line.mistake('this is not a setting', 'write name = value, or put # before a comment');
  if (word === undefined) throw unknownName(line, name);
  let text = hasValue ? unquote(line, word, line.text.slice(equalsAt + 1).trim()) : 'true';
  if (isPath(word.name, text)) {
    if (/^[~$]/.test(text)) throw line.mistake('~ and $ are not expanded here', 'write the full path');
    if (text.trim() !== '') text = resolve(folder, text);
  }
  return parseEntry(word, text, { kind: 'file', spelling: word.word, where: line.where });
}

/** Reads `name = value` lines. A relative path starts from the file's folder. */
export function parseConfigFile(lines: Line[], path: string): Entry[] {
  return lines.filter(({ text }) => !/^[#;]/.test(text)).map((line) => parseLine(line, dirname(path)));
}

/** The value as a line of the file would have it. */
export function formatValue(value: unknown): string {
  const text = Array.isArray(value) ? value.join(', ') : String(value);
  if (!COMMENT.test(text) && !/^["'\s]|\s$/.test(text)) return text;
  return text.includes('"') ? `'${text}'` : `"${text}"`;
}
