import { Backups } from '../../../dist/engine/records/replication/backups.js';
import { Copies } from '../../../dist/engine/records/replication/copies.js';
import { Hold } from '../../../dist/engine/records/replication/hold.js';
import { Holds } from '../../../dist/engine/records/replication/holds.js';
import { Quarantine } from '../../../dist/engine/records/replication/quarantine.js';
import { Replication } from '../../../dist/engine/records/replication/replication.js';
import { Routes } from '../../../dist/engine/records/routes.js';
import { ClientHold } from '../../../dist/net/client/client-hold.js';

/** The holder may hear of it before the next grant, or not. */
const LOST_LOCK = /trusts its lock|the lock was lost/;

/** Puts `change` in the place of a method. It is given the real method, bound, before the method's own arguments. */
function around(mock, { prototype }, name, change) {
  const real = prototype[name];
  mock.method(prototype, name, function (...details) {
    return change.call(this, real.bind(this), ...details);
  });
}

/** Each falls into one `trap` of traps.js, where the history must report what it `shows`. So must random runs of the `mix`. */
export const PLANTED_BUGS = {
  'a store does not raise the version of a record': {
    trap: 'storesUnderOneLock',
    plant: (mock) =>
      around(mock, Backups, 'send', function (send, queue, proposal) {
        this.env.raiseRsn = () => {};
        send(queue, proposal);
      }),
    shows: /is undone/,
  },
  'a promotion takes a hold for that of an older fence': {
    trap: 'promotion',
    plant: (mock) =>
      around(mock, Replication, 'restoredHold', function (restore, slot) {
        this.context.table.raiseRsn(slot);
        return restore(slot);
      }),
    shows: LOST_LOCK,
    mix: { severity: 'promised', faults: ['kill'] },
  },
  'holds begin and end without the backups': {
    trap: 'expiry',
    plant: (mock) =>
      around(mock, Backups, 'linksFor', (linksFor, slot, proposal) =>
        proposal.kind === 'change' && proposal.value === undefined ? [] : linksFor(slot, proposal),
      ),
    shows: LOST_LOCK,
    mix: { severity: 'promised', faults: ['kill'] },
  },
  'a cold start does not wait for the clients': {
    trap: 'coldStart',
    plant: (mock) =>
      mock.getter(Quarantine.prototype, 'allowsGrants', function () {
        return this.isOpen;
      }),
    shows: /trusts its lock/,
    mix: { severity: 'beyond', faults: ['loseAll'] },
  },
  'too many losses go uncounted': {
    trap: 'tooManyLosses',
    plant: (mock) => mock.method(Quarantine.prototype, 'beginAfterLoss', () => {}),
    shows: /trusts its lock|nobody logged/,
    mix: { severity: 'beyond', faults: ['loseTooMany'] },
  },
  'a client trusts its lock for all of its lease': {
    trap: 'coldStart',
    plant: (mock) =>
      mock.getter(ClientHold.prototype, 'trustMs', function () {
        return 0.9 * this.leaseMs;
      }),
    shows: /trusts its lock/,
  },
  'a hold ends with its connection': {
    trap: 'oneSidedReset',
    plant: (mock) =>
      mock.getter(Hold.prototype, 'endsAtMs', function () {
        return this.viaNode < 0 ? 0 : this.renewedAtMs + this.leaseMs;
      }),
    shows: LOST_LOCK,
    mix: { severity: 'promised', faults: ['resetAtGateway'] },
  },
  'a backup without room confirms all the same': {
    trap: 'fullBackup',
    plant: (mock) => around(mock, Copies, 'take', (take, ...details) => take(...details) || true),
    shows: /is undone/,
  },
  'a node that is short of memory evicts its backups': {
    trap: 'fullBackup',
    plant: (mock) =>
      mock.method(Replication.prototype, 'askIfSpare', function (slot) {
        this.copies.evict(slot);
      }),
    shows: /is undone|invariant H2/,
  },
  'a record gets new backups only when it is used': {
    trap: 'secondLoss',
    plant: (mock) =>
      around(mock, Backups, 'work', function (work, slotsMax) {
        this.due = [];
        return work(slotsMax);
      }),
    shows: /is undone|invariant H2/,
  },
  "a record that has moved is used before its new owner's backups have it": {
    trap: 'migration',
    plant(mock) {
      around(mock, Replication, 'onArrival', function (onArrival, slot, hold) {
        const { table } = this.context;
        if (!table.isEmpty(slot)) this.backups.moved = slot;
        onArrival(slot, hold);
      });
      around(mock, Backups, 'linksFor', function (linksFor, slot, proposal) {
        return slot === this.moved && proposal.value === undefined ? [] : linksFor(slot, proposal);
      });
    },
    shows: LOST_LOCK,
    mix: { severity: 'promised', faults: ['kill'] },
  },
  'records are replicated beside a node of the first release': {
    trap: 'firstRelease',
    plant: (mock) => mock.getter(Routes.prototype, 'hasBackups', () => true),
    shows: /keeps no backups/,
  },
  'a store that is sent again is applied again': {
    plant: (mock) => around(mock, Hold, 'afterWrite', (afterWrite, _number, wasRefused) => afterWrite(0, wasRefused)),
    shows: /stored twice/,
    mix: { severity: 'promised', faults: ['reset', 'recover'] },
  },
  "a killed client's locks last for their lease": {
    plant: (mock) => mock.method(Holds.prototype, 'onOrphan', () => {}),
    shows: /invariant H5/,
    mix: { severity: 'promised', faults: ['killClient'] },
  },
};
