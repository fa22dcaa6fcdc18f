import { createHash } from 'node:crypto';
import { MainzError, messageOf } from '../../api/errors.js';
import type { FunctionTable } from '../../engine/records/functions.js';

/** The module's named exports that are functions, and a digest of their names and sources by which nodes compare them. */
export async function loadFunctions(url: string | undefined): Promise<{ functions: FunctionTable; digest: string }> {
  if (url === undefined) return { functions: new Map(), digest: 'none' };
  const exported = await (import(url) as Promise<Record<string, never>>).catch((error) => {
    throw new MainzError('INVALID', `functions: ${url} cannot be loaded: ${messageOf(error).split('\n')[0]}`);
  });
  // A CommonJS module's exports arrive as its default.
  const named = { ...(typeof exported.default === 'object' ? (exported.default as object) : {}), ...exported };
  const entries = Object.entries(named).filter(([name, value]) => typeof value === 'function' && name !== 'default');
  if (entries.length === 0) throw new MainzError('INVALID', `functions: ${url} exports no named function`);
  const sources = entries.map(([name, value]) => `${name} ${String(value).replaceAll('\r\n', '\n')}`).sort();
  return {
    functions: new Map(entries),
    digest: createHash('sha256').update(sources.join('\0')).digest('hex').slice(0, 12),
  };
}
