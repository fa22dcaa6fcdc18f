import { InvalidArgumentError } from 'commander';
import { MainzError } from '../../api/errors.js';
import { lettersOf } from '../../api/suggestion.js';
import { SETTING_LIST, type SettingName, SETTINGS, wordOf } from '../node-options.js';

export type SourceKind = 'flag' | 'variable' | 'file';

export interface Source {
  kind: SourceKind;
  /** `--data-dir`, `MAINZ_DATA_DIR` or `data-dir`. */
  spelling: string;
  /** The spelling, or for a file its path and the line. */
  where: string;
}

/** One setting as one source gives it. Only `serve` can be false without being a switch. */
export interface Entry {
  name: SettingName;
  value: unknown;
  source: Source;
}

/** What a variable or a line of the file may be called. */
export interface Word {
  word: string;
  name: SettingName;
  isNegated: boolean;
}

export const WORDS: Word[] = SETTING_LIST.flatMap(([name, { flag }]) => [
  { word: wordOf(name), name, isNegated: false },
  ...(flag.startsWith('--no-') || name === 'serve' ? [{ word: `no-${wordOf(name)}`, name, isNegated: true }] : []),
]);

export function variableOf(word: string): string {
  return `MAINZ_${word.toUpperCase().replaceAll('-', '_')}`;
}

export function isSwitch({ name, isNegated }: Word): boolean {
  return isNegated || SETTINGS[name].value === undefined;
}

export function labelOf({ kind, spelling, where }: Source): string {
  return kind === 'file' ? `${where}: ${spelling}` : spelling;
}

function truthOf(text: string): boolean | undefined {
  if (/^(true|yes|on|1)$/i.test(text.trim())) return true;
  return /^(false|no|off|0)$/i.test(text.trim()) ? false : undefined;
}

function valueOf(word: Word, text: string): unknown {
  const { parse, choices } = SETTINGS[word.name];
  if (text.trim() === '') throw new InvalidArgumentError('It is empty. Give it a value, or remove it.');
  if (/[\ufffd\0]/.test(text)) throw new InvalidArgumentError('It is not UTF-8. Write it in that encoding.');
  if (isSwitch(word)) {
    const truth = truthOf(text);
    if (truth === undefined) throw new InvalidArgumentError('Write true or false.');
    const isOn = truth !== word.isNegated;
    return isOn && word.name === 'serve' ? SETTINGS.serve.default : isOn;
  }
  if (word.name === 'serve' && truthOf(text) !== undefined) return truthOf(text) && SETTINGS.serve.default;
  if (choices === undefined) return parse === undefined ? text : parse(text);
  const choice = choices.find((one) => one === text.trim().toLowerCase());
  if (choice === undefined) throw new InvalidArgumentError(`Write one of ${choices.join(', ')}.`);
  return choice;
}

/** An error does not repeat the text, which may be a secret in the wrong place. */
export function parseEntry(word: Word, text: string, source: Source): Entry {
  try {
    return { name: word.name, value: valueOf(word, text), source };
  } catch (error) {
    if (!(error instanceof InvalidArgumentError)) throw error;
    throw new MainzError('INVALID', `${labelOf(source)} is invalid. ${error.message}`);
  }
}

/** Whether a variable or a line of the file, without its prefix, tries to stand for `--refound`. */
export function isRefound(name: string): boolean {
  return lettersOf(name) === 'refound';
}

export const REFOUND_PROBLEM = 'refound is a flag only, since it would found a new cluster at every start';
export const REFOUND_CURE = 'remove it, and give --refound for one start';
