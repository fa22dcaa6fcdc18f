import { statSync } from 'node:fs';
import type { NodeOptions } from '../../api/embedded-types.js';
import { MainzError } from '../../api/errors.js';
import { ListenError } from '../../net/address.js';
import { readLines } from '../../net/user-files/text-file.js';
import { type FlagValues, SETTING_LIST, type SettingName, SETTINGS, wordOf } from '../node-options.js';
import { readSecretFile } from '../secret-file.js';
import { type Entry, labelOf, type Source, variableOf } from './entry.js';
import { parseConfigFile } from './file.js';
import { readVariables } from './variables.js';

export interface Configuration {
  options: NodeOptions;
  /** Of the options that were given, by their names in `options`. */
  sources: Map<string, Source>;
  /** The settings in the configuration file. */
  file: Entry[];
  warnings: string[];
}

function flagEntries(flags: FlagValues): Entry[] {
  return [...flags].map(([name, value]) => {
    const { flag } = SETTINGS[name];
    const spelling = name === 'serve' && value === false ? '--no-serve' : flag;
    return { name, value, source: { kind: 'flag', spelling, where: spelling } };
  });
}

function warnIfOpen(path: string, warnings: string[]): void {
  const stats = statSync(path);
  if (stats.isFile() && (stats.mode & 0o004) !== 0)
    warnings.push(`${path} holds a secret and every user can read it; run chmod o-r on it`);
}

/** A pipe or a terminal gives its text once. To read it again would give nothing, or wait for ever. */
function isStream(path: string): boolean {
  const stats = statSync(path, { throwIfNoEntry: false });
  return stats !== undefined && (stats.isFIFO() || stats.isSocket() || stats.isCharacterDevice());
}

function fileEntries(path: string, given: string, warnings: string[]): Entry[] {
  if (path === '') throw new MainzError('INVALID', `${given} is empty; give it a path, or remove it`);
  const lines = readLines(path);
  if (lines === undefined) throw new MainzError('INVALID', `${given}: there is no file ${path}`);
  // After a failed copy, the node would start as a cluster of its own and grant the locks a second time.
  if (lines.length === 0) throw new MainzError('INVALID', `${path} is empty; restore it, or put a # comment into it`);
  const entries = parseConfigFile(lines, path);
  if (entries.some(({ name }) => SETTINGS[name].isSecret)) warnIfOpen(path, warnings);
  return entries;
}

/** A secret and its file are one option, so either outweighs both of a weaker source. */
function byOption(entries: Entry[]): Map<SettingName, Entry> {
  const chosen = new Map<SettingName, Entry>();
  for (const entry of entries) {
    const option = SETTINGS[entry.name].fileOf ?? entry.name;
    const earlier = chosen.get(option)?.source;
    if (earlier !== undefined) {
      const both = `${labelOf(entry.source)} sets the same option as ${earlier.where}`;
      throw new MainzError('INVALID', `${both}; remove one of them`);
    }
    chosen.set(option, entry);
  }
  return chosen;
}

/**
 * Flags outweigh variables, and those the file. A mistake counts even where it is outweighed.
 * For a reload, `first` has what came through pipes.
 */
export function readNodeConfiguration(
  flags: FlagValues,
  configFlag: string | undefined,
  environment: NodeJS.ProcessEnv,
  first?: Configuration,
): Configuration {
  const warnings: string[] = [];
  const variables = readVariables(environment, warnings);
  const path = configFlag ?? environment.MAINZ_CONFIG;
  const given = configFlag === undefined ? 'MAINZ_CONFIG' : '--config';
  let file: Entry[] = [];
  if (path !== undefined)
    file = first !== undefined && isStream(path) ? first.file : fileEntries(path, given, warnings);
  const chosen = new Map([file, variables, flagEntries(flags)].flatMap((entries) => [...byOption(entries)]));

  const options: Record<string, unknown> = {};
  const sources = new Map<string, Source>();
  for (const [name, setting] of SETTING_LIST) if (setting.default !== undefined) options[name] = setting.default;
  for (const [option, { name, value, source }] of chosen) {
    sources.set(option, source);
    if (option === name) options[option] = value;
    else if (first !== undefined && isStream(value as string)) options[option] = Reflect.get(first.options, option);
    else options[option] = readSecretFile(value as string, labelOf(source), SETTINGS[name].mayBeAbsent);
    if (option !== name && options[option] !== undefined) warnIfOpen(value as string, warnings);
    if (option === 'force' && value === true && source.kind !== 'flag')
      warnings.push(`${labelOf(source)} holds for every start, and can lose commits; remove it after this one`);
  }
  if (options.serve === false) delete options.serve;
  return { options, sources, file, warnings };
}

// Quoted text is the user's. A name that is also an English word counts only where it cannot be that word.
const OPTION_NAME = /"(?:[^"\\]|\\.)*"|`\w+`|^\w+|(?<= )[a-z]+[A-Z]\w*|(?<=\b(?:give|needs|or|raise|set|uses) )\w+/g;

/** Rewrites an error of `startNode`, which names options, so that it names the flags, variables or lines that gave them. */
export function inTermsOfSources(error: unknown, { sources }: Configuration): unknown {
  if (!(error instanceof MainzError)) return error;
  const original = error instanceof ListenError ? `${error.option}: ${error.message}` : error.message;
  const named: Source[] = [];
  const message = original.replace(OPTION_NAME, (text) => {
    const name = text.replaceAll('`', '') as SettingName;
    if (!Object.hasOwn(SETTINGS, name)) return text;
    const source = sources.get(name);
    if (source !== undefined) return named[named.push(source) - 1].spelling;
    // An option that is missing is spelt like the one that needs it.
    const kind = named.at(0)?.kind ?? 'flag';
    return { flag: SETTINGS[name].flag, variable: variableOf(wordOf(name)), file: wordOf(name) }[kind];
  });
  const line = named.find(({ kind }) => kind === 'file');
  return new MainzError(error.code, line === undefined ? message : `${line.where}: ${message}`);
}
