import assert from 'node:assert/strict';
import { chmodSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { readConfiguration } from '../../dist/net/samba/configuration.js';
import { temporaryDirectory } from '../support/environment.js';

const CLEAN = {
  nodes: '127.0.0.1\n#127.0.0.2\n127.0.0.3\n',
  'ctdb.conf': '[cluster]\n\tnode address = 127.0.0.3\n[database]\n\ttdb mutexes = false\n',
  'ctdb.tunables': 'KeepaliveInterval=2\nKeepaliveLimit=3\n',
};

function read(files, save = (text) => text) {
  const base = temporaryDirectory();
  for (const [name, text] of Object.entries({ ...CLEAN, ...files })) writeFileSync(join(base, name), save(text));
  return readConfiguration({ CTDB_TEST_MODE: 'yes', CTDB_BASE: base });
}

test('the files mean the same however they were saved', () => {
  for (const save of [
    (text) => text,
    (text) => `\ufeff${text.replaceAll('\n', '\r\n\r\n')}`,
    (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
    (text) => text.toUpperCase(),
  ]) {
    const { nodes, nodeAddress, usesMutexes, leaseMs } = read({}, save);
    assert.deepEqual(
      [nodes, nodeAddress, usesMutexes, leaseMs],
      [['127.0.0.1', null, '127.0.0.3'], '127.0.0.3', false, 6000],
    );
  }
});

test('a silent node has 5 s unless a keepalive tunable is set', () => {
  assert.equal(read({ 'ctdb.tunables': '' }).leaseMs, 5000);
  assert.equal(read({ 'ctdb.tunables': 'KeepaliveLimit=2\n' }).leaseMs, 10_000);
});

test('a mistake is refused with its file, its line and the cure', () => {
  for (const [name, text, message] of [
    ['nodes', '127.0.0.3\n127.0.0.3\n', /nodes\D+2\b.*listed twice.*put "#"/],
    ['ctdb.conf', '[database]\nnode address = 127.0.0.3\n', /ctdb\.conf\D+2\b.*move it under \[cluster\]/],
    ['ctdb.conf', '[cluster]\n\nnode address = 127.0.0.9\n', /ctdb\.conf\D+3\b.*use one of the addresses/],
    ['ctdb.tunables', 'KeepaliveLimit=many\n', /ctdb\.tunables\D+1\b/],
  ]) {
    assert.throws(() => read({ [name]: text }), { code: 'INVALID', message });
  }
});

test('a secret is one line of text, and is never guessed at or shown', () => {
  const secretOf = (content) => read({ 'mainz.secret': content }).secret;
  for (const content of ['Sésame', '\ufeffSésame \r\n\r\n', Buffer.from('\ufeffSésame\n', 'utf16le')])
    assert.equal(secretOf(content), 'Sésame');
  for (const [content, problem] of [
    ['\n', /mainz\.secret is empty/],
    ['# Our secret\nSésame\n', /line 2: the file must hold the secret and nothing else/],
    [Buffer.from('Sésame\n', 'latin1'), /line 1: the secret is not UTF-8 text/],
  ]) {
    assert.throws(
      () => secretOf(content),
      ({ message }) => problem.test(message) && !message.includes('same'),
    );
  }
});

test('a secret that every user can read gets a warning', () => {
  const { base } = read({ 'mainz.secret': 'sesame\n' });
  const warningsWith = (mode) => {
    chmodSync(join(base, 'mainz.secret'), mode);
    return readConfiguration({ CTDB_TEST_MODE: 'yes', CTDB_BASE: base }).warnings;
  };
  assert.match(warningsWith(0o644)[0], /chmod 600/);
  assert.deepEqual(warningsWith(0o600), []);
});
