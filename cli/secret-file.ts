import { MainzError } from '../api/errors.js';
import { readLines } from '../net/samba/text-file.js';

/** The one line of the file, without the blanks around it. `flag` names the source in an error. */
export function readSecretFile(path: string, flag: string): string {
  const lines = readLines(path);
  if (lines === undefined) throw new MainzError('INVALID', `${flag}: there is no file ${path}`);
  if (lines.length !== 1) throw new MainzError('INVALID', `${flag}: ${path} must hold one line, the secret`);
  return lines[0].text;
}
