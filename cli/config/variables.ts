import { MainzError } from '../../api/errors.js';
import { misspeltName, similarName } from '../../api/suggestion.js';
import { type Entry, isRefound, parseEntry, REFOUND_CURE, REFOUND_PROBLEM, variableOf, WORDS } from './entry.js';

const PREFIX = 'MAINZ_';
/** The file's path, and what other commands read or set. */
const OTHER_WORDS = ['config', 'gateway', 'ca', 'fence'];
const KNOWN_WORDS = [...WORDS.map(({ word }) => word), ...OTHER_WORDS];

/** Kubernetes gives these to every pod, for each service that is called mainz or mainz-something. */
function isServiceLink(variable: string, text: string): boolean {
  return (
    /_(SERVICE_(HOST|PORT(_\w+)?)|PORT_\d+_(TCP|UDP|SCTP)(_[A-Z]+)?)$/.test(variable) ||
    (variable.endsWith('_PORT') && /^(tcp|udp|sctp):/.test(text))
  );
}

/** A slip is refused, since the node would run without the setting. Any other name may be the user's own. */
function judgeUnknown(variable: string, warnings: string[]): void {
  const rest = variable.slice(PREFIX.length);
  if (isRefound(rest)) {
    warnings.push(`${variable} is ignored: ${REFOUND_PROBLEM}; ${REFOUND_CURE}`);
    return;
  }
  const similar = similarName(rest, KNOWN_WORDS);
  const hint = similar === undefined ? '' : `; did you mean ${variableOf(similar)}?`;
  if (misspeltName(rest, KNOWN_WORDS) !== undefined)
    throw new MainzError('INVALID', `there is no variable ${variable}${hint}`);
  warnings.push(`${variable} is ignored, as there is no such option${hint}`);
}

export function readVariables(environment: NodeJS.ProcessEnv, warnings: string[]): Entry[] {
  return Object.entries(environment).flatMap(([variable, text = '']) => {
    if (!variable.toUpperCase().startsWith(PREFIX)) return [];
    const word = WORDS.find(({ word }) => variableOf(word) === variable);
    if (word !== undefined) return parseEntry(word, text, { kind: 'variable', spelling: variable, where: variable });
    if (!OTHER_WORDS.map(variableOf).includes(variable) && !isServiceLink(variable, text))
      judgeUnknown(variable, warnings);
    return [];
  });
}
