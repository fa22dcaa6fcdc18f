import { toPlainError } from '../../api/errors.js';
import { ignoreStraySignals } from '../../net/stray-signals.js';
import type { FromSteward, StewardSettings, ToSteward } from './protocol.js';
import { Steward } from './steward.js';

ignoreStraySignals();
const tell = (message: FromSteward): void => void process.send?.(message, undefined, undefined, () => {});
const steward = new Steward(JSON.parse(process.argv[2]) as StewardSettings, tell);
const end = (): void => void steward.dropAll().finally(() => process.exit());

process.on('message', async ({ id, method, parameters }: ToSteward) => {
  try {
    tell({ kind: 'reply', id, result: await Reflect.apply(steward[method], steward, parameters) });
  } catch (error) {
    tell({ kind: 'reply', id, error: toPlainError(error) });
  }
});
// A service manager signals every process of the node, which needs this one in order to leave.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => {});
process.on('disconnect', end);
if (!process.connected) end();
