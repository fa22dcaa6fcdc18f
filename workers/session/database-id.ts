import { FILES_DATABASE } from '../../engine/files/requests.js';
import { type DatabaseId, digestOfName, NEVER_FALLS_BACK } from '../../engine/store/key.js';

export function databaseId(name: string): DatabaseId {
  const [first, second] = digestOfName(name);
  return [name === FILES_DATABASE ? first | NEVER_FALLS_BACK : first, second];
}
