import { MainzError, messageOf } from '../api/errors.js';
import { secretIn } from '../net/secret-file.js';

/** A file that the user has named must be there. `flag` names the source in an error. */
export function readSecretFile(path: string, flag: string): string {
  let secret: string | undefined;
  try {
    secret = secretIn(path);
  } catch (cause) {
    throw new MainzError('INVALID', `${flag}: ${messageOf(cause)}`, { cause });
  }
  if (secret === undefined) throw new MainzError('INVALID', `${flag}: there is no file ${path}`);
  return secret;
}
