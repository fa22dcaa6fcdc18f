import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { startCtdbDaemons } from '../../dist/bench/peers/ctdb-daemons.js';
import { Scope } from '../../dist/bench/scope.js';
import { encodeAddress } from '../../dist/net/ip.js';
import { CallId, Control, cString, MAGIC, Op, SEQUENCE_KEY, Service, To } from '../../dist/net/samba/protocol.js';
import { MAIN } from '../cli/command.js';
import { long, RawClient, recordBuffer, words } from '../ctdbd/raw-client.js';
import { needs } from '../support/environment.js';
import { fuzz } from './fuzz.js';

/** A changed packet may ask for an address to be added or announced, so the daemon gets a network of its own. */
const ISOLATED = ['unshare', '--net', 'sh', '-c', 'ip link set lo up && exec "$@"', 'sh'];
/** These rightly stop the node or silence its log. */
const SPARED = [Control.shutdown, Control.stopNode, Control.setBanState, Control.setDebug];

const sized = (bytes) => [words(bytes.length), bytes];
const tunable = (name, value) => Buffer.concat([words(value), ...sized(cString(name))]);

function packet(operation, ...parts) {
  const body = Buffer.concat(parts);
  return Buffer.concat([words(32 + body.length, MAGIC, 1, 0, operation, To.here, 0, 1), body]);
}

const control = (opcode, ...data) =>
  packet(Op.control, words(opcode, 0), long(88), words(0, 0), ...sized(Buffer.concat(data)));
const message = (service, ...data) => packet(Op.message, long(service), ...sized(Buffer.concat(data)));

/** Runs of packets as smbd and the ctdb tool send them. */
function sessionsFor(volatile, persistent, generation) {
  const [key, value] = [Buffer.from('key'), Buffer.from('value')];
  const [client, server] = [encodeAddress('192.0.2.7', 50_000), encodeAddress('2001:db8::10', 445)];
  const header = Buffer.concat([words(5), generation, words(1, 0, 0, 0)]);
  const call = (id) => packet(Op.call, words(0, volatile, id, 0, key.length, 0), key);
  const restore = (id) => [
    ...[Control.freeze, Control.transactionStart, Control.wipeDatabase].map((opcode) => control(opcode, words(id, 0))),
    control(Control.pushStart, words(id, 0), long(88)),
    message(88, recordBuffer(id, [[key, value]])),
    ...[Control.pushConfirm, Control.transactionCommit, Control.thaw].map((opcode) => control(opcode, words(id, 0))),
  ];
  const simple = Object.values(Control).filter(
    (opcode) => !SPARED.includes(opcode) && opcode !== Control.setRecoveryMode,
  );
  return [
    [
      ...Object.values(CallId).map(call),
      control(Control.scheduleForDeletion, words(volatile, 0), header, ...sized(key)),
    ],
    [
      control(Control.pushRecord, generation, words(volatile), header, ...sized(key), ...sized(value)),
      call(CallId.fetch),
    ],
    [Control.attach, Control.attachPersistent, Control.attachReplicated].map((opcode) =>
      control(opcode, cString(`${opcode}.tdb`)),
    ),
    [
      control(Control.commit, recordBuffer(persistent, [[key, value]])),
      control(Control.commit, recordBuffer(persistent, [[SEQUENCE_KEY, long(1)]])),
    ],
    restore(volatile),
    restore(persistent),
    [
      control(Control.registerService),
      ...[volatile, persistent].map((id) => control(Control.traverseStartExt, words(id, 1), long(88), words(1))),
    ],
    [
      control(Control.registerNotify, long(88), ...sized(value)),
      message(88, value),
      control(Control.checkPidService, words(1), long(88)),
    ],
    [Service.takeoverRun, Service.disableRecoveries].map((service) => message(service, words(0, 0), long(88))),
    [Control.tcpClient, Control.addTickle, Control.getTickles, Control.removeTickle].map((opcode) =>
      control(opcode, client, server),
    ),
    [Control.addPublicIp, Control.sendGratuitousArp, Control.deletePublicIp].map((opcode) =>
      control(opcode, client, words(24), ...sized(cString('lo'))),
    ),
    [
      control(Control.setTunable, tunable('LogLatencyMs', 1)),
      control(Control.getTunable, ...sized(cString('LogLatencyMs'))),
    ],
    simple.map((opcode) => control(opcode, words(persistent, 0), long(88))),
    [Control.ownedRecords, Control.enableSeqnum, Control.getDbStatistics].map((opcode) =>
      control(opcode, words(volatile, 0)),
    ),
  ];
}

function asksToStop(bytes) {
  for (let at = 0; at + 36 <= bytes.length; at += Math.max(32, bytes.readUInt32LE(at)))
    if (SPARED.includes(bytes.readUInt32LE(at + 32))) return true;
  return false;
}

test("the daemon's socket", { skip: needs({ programs: ['ctdb', 'unshare', 'ip'], root: true }) }, async (t) => {
  const scope = new Scope();
  t.after(() => scope.close());
  const [{ base, socketPath }] = await startCtdbDaemons(scope, 1, [...ISOLATED, process.execPath, MAIN, 'ctdbd']);
  const log = () => readFileSync(join(base, 'daemon.log'), 'utf8');
  const good = new RawClient(socketPath);
  scope.defer(() => good.socket.destroy());
  // Changed names make many databases.
  await good.control(Control.setTunable, tunable('DatabaseHashSize', 101));
  const [kept, volatile] = [await good.attach('kept.tdb'), await good.attach('volatile.tdb')];
  const persistent = await good.attach('persistent.tdb', { persistent: true });
  const sessions = sessionsFor(volatile, persistent, (await good.control(Control.getVnnMap)).data.subarray(0, 4));

  await fuzz(t, { count: 300 }, async (mutator) => {
    const change = (valid) => {
      if (mutator.chance(0.5)) return valid;
      if (mutator.chance(0.3)) return mutator.pick([mutator.bytes, mutator.inPlace]).call(mutator, valid);
      if (valid.readUInt32LE(16) !== Op.control)
        return packet(valid.readUInt32LE(16), mutator.inPlace(valid.subarray(32)));
      const data = mutator.pick([mutator.bytes, mutator.inPlace]).call(mutator, valid.subarray(60));
      return mutator.note(control(valid.readUInt32LE(32), data));
    };
    const bytes = Buffer.concat(mutator.pick(sessions).map(change));
    if (asksToStop(bytes)) return;
    const { socket, closed } = new RawClient(socketPath);
    socket.end(bytes);
    await closed;
    const answer = await good
      .fetch(kept, Buffer.from('key'), { withHeader: true })
      .catch(() => assert.fail(log().slice(-2000)));
    assert.equal(answer.length, 24);
  });

  const commit = recordBuffer(await good.attach('persistent.tdb', { persistent: true }), [
    [Buffer.from('last'), Buffer.from('v')],
  ]);
  assert.equal((await good.control(Control.commit, commit)).status, 0, log().slice(-2000));
  assert.deepEqual(log().match(/.*"level":"error".*/g), null);
});
