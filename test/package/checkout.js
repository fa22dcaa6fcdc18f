import { cpSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, succeed } from '../cli/command.js';
import { temporaryDirectory } from '../support/environment.js';

/** Lets npm use the cache that installing this checkout has filled. */
export const NPM_ENV = { npm_config_prefer_offline: 'true', npm_config_audit: 'false', npm_config_fund: 'false' };

/** What a fresh clone would hold if the working tree were committed. Its path has a space, as many users' do. */
export async function freshCheckout() {
  const checkout = join(temporaryDirectory(), 'fresh checkout');
  const { stdout } = await succeed('git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard'], {
    cwd: ROOT,
  });
  for (const path of stdout.split('\0')) {
    if (path !== '' && existsSync(join(ROOT, path))) cpSync(join(ROOT, path), join(checkout, path));
  }
  return checkout;
}
