import type { ContentionJob, ContentionResult } from '../mainz/contention-generator.js';
import type { NodeProcess } from '../mainz/node-process.js';
import { total } from '../statistics.js';
import { checkCount, type Workload } from './workload.js';

function onEach(nodes: NodeProcess[], job: Omit<ContentionJob, 'node'>): Promise<ContentionResult[]> {
  return Promise.all(nodes.map((process, node) => process.call('contend', { ...job, node })));
}

export function hotRead(mode: 'readAllWrite' | 'readOneWrites'): Workload<NodeProcess[]> {
  return async (nodes, database, { durationMs }) => {
    let writes = 0;
    return async () => {
      const results = await onEach(nodes, { database, mode, durationMs });
      const totalOf = (count: 'writes' | 'operations'): number => total(results.map((result) => result[count]));
      writes += totalOf('writes');
      for (const { counter } of await onEach(nodes, { database, mode: 'inspect', durationMs }))
        checkCount('the counter', counter, writes);
      const rates = results.map(({ perSecond }) => perSecond);
      const details = {
        fastestPerSecond: Math.max(...rates),
        readsPerWrite: totalOf('operations') / totalOf('writes'),
      };
      return { value: Math.min(...rates), details };
    };
  };
}

export function append(mode: 'appendByFunction' | 'appendByLock'): Workload<NodeProcess[]> {
  return async (nodes, name, { durationMs }) => {
    const database = `${name}-${mode}`;
    return async () => {
      const rates = (await onEach(nodes, { database, mode, durationMs })).map(({ perSecond }) => perSecond);
      for (const { length } of await onEach(nodes, { database, mode: 'inspect', durationMs }))
        checkCount('bytes left in the list', length, 0);
      return { value: total(rates), details: { slowestPerSecond: Math.min(...rates) } };
    };
  };
}
