import { MainzError } from '../../api/errors.js';
import { readLines } from './text-file.js';

const CURE = 'write one line of UTF-8 text, such as the output of "openssl rand -hex 32"';

/** The file's one line, or undefined if there is no file. No message shows any of it, since that would reach a log. */
export function secretIn(path: string, mayBeEmpty = false): string | undefined {
  const lines = readLines(path);
  if (lines === undefined || (mayBeEmpty && lines.length === 0)) return undefined;
  // To run on without a secret, or with a comment for one, would look safe and not be.
  if (lines.length === 0) throw new MainzError('INVALID', `${path} is empty; ${CURE}`);
  // Bytes that are not text would all become U+FFFD, and leave a secret that is easy to guess.
  const odd = lines.find(({ text }) => /[\ufffd\0]/.test(text));
  if (odd !== undefined) throw odd.mistake('the secret is not UTF-8 text', CURE);
  if (lines.length > 1) throw lines[1].mistake('the file must hold the secret and nothing else', CURE);
  return lines[0].text;
}
