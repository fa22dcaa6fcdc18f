import { MainzError } from '../api/errors.js';
import { readLines } from '../net/samba/text-file.js';

/** The one line of the file, without the blanks around it. `flag` names the source in an error, which shows none of the file. */
export function readSecretFile(path: string, flag: string): string {
  const lines = readLines(path);
  if (lines === undefined) throw new MainzError('INVALID', `${flag}: there is no file ${path}`);
  // Bytes that are not text would all become U+FFFD, and leave a secret that is easy to guess.
  if (lines.length === 1 && !/[\ufffd\0]/.test(lines[0].text)) return lines[0].text;
  const example = 'such as the output of "openssl rand -hex 32"';
  throw new MainzError('INVALID', `${flag}: ${path} must hold one line, the secret, as UTF-8 text, ${example}`);
}
