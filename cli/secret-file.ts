import { MainzError, messageOf } from '../api/errors.js';
import { secretIn } from '../net/user-files/secret-file.js';

/** A file that the user has named must be there, unless it `mayBeAbsent`. `flag` names the source in an error. */
export function readSecretFile(path: string, flag: string, mayBeAbsent = false): string | undefined {
  let secret: string | undefined;
  try {
    secret = secretIn(path, mayBeAbsent);
  } catch (cause) {
    throw new MainzError('INVALID', `${flag}: ${messageOf(cause)}`, { cause });
  }
  if (secret === undefined && !mayBeAbsent) throw new MainzError('INVALID', `${flag}: there is no file ${path}`);
  return secret;
}
