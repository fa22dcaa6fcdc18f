import { toPlainError } from '../../api/errors.js';
import { ignoreStraySignals } from '../../net/stray-signals.js';
import type { AddressHelperSettings, FromAddressHelper, ToAddressHelper } from './helper-protocol.js';
import { AddressHelper } from './helper.js';

ignoreStraySignals();
const tell = (message: FromAddressHelper): void => {
  process.send?.(message, undefined, undefined, () => {});
};
const helper = new AddressHelper(JSON.parse(process.argv[2]) as AddressHelperSettings, tell);
const end = (): void => {
  void helper.dropAll().finally(() => process.exit());
};

process.on('message', async ({ id, method, parameters }: ToAddressHelper) => {
  try {
    tell({ kind: 'reply', id, result: await Reflect.apply(helper[method], helper, parameters) });
  } catch (error) {
    tell({ kind: 'reply', id, error: toPlainError(error) });
  }
});
// A service manager signals every process of the node, which needs this one in order to leave.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => {});
process.on('disconnect', end);
if (!process.connected) end();
