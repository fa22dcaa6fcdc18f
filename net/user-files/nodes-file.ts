import { execFileSync } from 'node:child_process';
import { isIP } from 'node:net';
import { MainzError, messageOf } from '../../api/errors.js';
import { NODES_MAX } from '../../api/limits.js';
import { parseAddress } from '../address.js';
import { type Line, linesOf, readLines } from './text-file.js';

const COMMAND_TIMEOUT_MS = 10_000;

function nodeLines(source: string): Line[] | undefined {
  if (!source.startsWith('!')) return readLines(source);
  const [program, ...words] = source.slice(1).trim().split(/\s+/);
  try {
    return linesOf(
      execFileSync(program, words, { encoding: 'utf8', timeout: COMMAND_TIMEOUT_MS }),
      `the output of ${source}`,
    );
  } catch (error) {
    throw new MainzError('INVALID', `the nodes list ${source} failed: ${messageOf(error).split('\n')[0]}`);
  }
}

/** The address of each node number. A line that starts with "#" is a deleted node, and keeps its number. */
export function readNodes(source: string): (string | null)[] {
  const nodes: (string | null)[] = [];
  for (const { text, mistake } of nodeLines(source) ?? []) {
    const isDeleted = text.startsWith('#');
    if (!isDeleted && isIP(text) === 0)
      throw mistake(
        `${JSON.stringify(text)} is not an IP address`,
        'write one address on each line, with no name, port or comment',
      );
    const address = isDeleted ? null : parseAddress(text, 0, source).host;
    if (address !== null && nodes.includes(address))
      throw mistake(`${address} is listed twice`, 'put "#" in front of this one');
    if (nodes.push(address) > NODES_MAX) throw mistake('there are too many nodes', `list at most ${NODES_MAX}`);
  }
  if (nodes.every((address) => address === null))
    throw new MainzError('INVALID', `${source} is missing or lists no node; write each node's IP address on a line`);
  return nodes;
}
