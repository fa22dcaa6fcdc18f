import * as mainz from '../../dist/index.js';

const context = { mainz, kept: {}, events: [], text: (bytes) => bytes && Buffer.from(bytes).toString() };

context.start = async (options) => {
  const node = await mainz.startNode(options);
  context.node = node;
  for (const name of ['nodeUp', 'nodeDown', 'recoveryStarted', 'recoveryFinished']) {
    node.on(name, (detail) => context.events.push({ event: name, ...detail }));
  }
  context.db = await node.attach('test');
  return node.gatewayAddress;
};

process.on('disconnect', () => process.exit());
process.on('message', async ({ id, source, argument }) => {
  try {
    // Tasks come from the test that started this process.
    process.send({ id, result: await eval(`(${source})`)(context, argument) });
  } catch ({ name, code, message }) {
    process.send({ id, error: { name, code, message } });
  }
});
