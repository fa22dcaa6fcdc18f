import assert from 'node:assert/strict';
import { appendFileSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { Daemon } from '../../dist/bench/peers/daemon.js';
import { needs } from '../support/environment.js';
import { Hosts } from '../support/namespaces.js';
import { MAINZ, ROOT, SAMBA_PROGRAMS, SambaCluster } from '../support/samba.js';
import { waitFor } from '../support/wait.js';
import { TcpHost } from './client.js';

const skip = needs({ programs: [...SAMBA_PROGRAMS, 'ip', 'ethtool', 'iptables', 'tdbtool'], root: true });
const ADDRESSES = ['198.18.0.101', '198.18.0.102', '198.18.0.103'];
const EXTRA = '198.18.0.110';
const CLIENT = 3;
const [SMB_PORT, PLAIN_PORT] = [4445, 7000];

/** Debian's scripts as they are. What they would do to the machine's services goes to stand-ins. */
function installScripts({ base, env, smbConf }) {
  const write = (name, text) => writeFileSync(join(base, name), `#!/bin/sh\n${text}\n`, { mode: 0o755 });
  for (const name of ['00.ctdb.script', '10.interface.script', '50.samba.script'])
    symlinkSync(`/usr/share/ctdb/events/legacy/${name}`, join(base, 'events/legacy', name));
  symlinkSync('/etc/ctdb/functions', join(base, 'functions'));
  mkdirSync(join(base, 'bin'));
  write('rc.local', '_service() { echo "$*" >>"$CTDB_BASE/services"; }');
  write('notify.sh', 'echo "$1" >>"$CTDB_BASE/notices"');
  for (const name of ['killall', 'pidof']) write(`bin/${name}`, 'exit 1');
  write('bin/testparm', `[ "$1" = -v ] && set -- "$@" '${smbConf}'\nexec /usr/bin/testparm "$@"`);
  Object.assign(env, { PATH: `${base}/bin:${env.PATH}`, CTDB_SCRIPT_VARDIR: join(base, 'var/scripts') });
  writeFileSync(join(base, 'public_addresses'), ADDRESSES.map((ip) => `${ip}/24 eth0\n`).join(''));
  writeFileSync(join(base, 'ctdb.tunables'), 'KeepaliveInterval=2\nKeepaliveLimit=1\nMonitorInterval=2\n');
  writeFileSync(smbConf, readFileSync(smbConf, 'utf8').replace(/^ *(bind )?interfaces.*\n/gm, ''));
}

describe("public addresses under mainz ctdbd, with Debian's scripts", { skip, timeout: 200_000 }, () => {
  const processes = [];
  const scope = { after: (kill) => processes.push(kill) };
  let hosts, cluster, nodes, client;

  const read = (i, name) => readFileSync(join(nodes[i].base, name), 'utf8');
  const holdersOf = (address) => [0, 1, 2].filter((i) => hosts.has(i, address));
  const runOn = (i, ...words) => nodes[0].run('ip', [...hosts.on(i).slice(1), ...words]);
  const smbclient = (address, commands) =>
    runOn(CLIENT, 'smbclient', ...nodes[0].loginOptions(ROOT), `//${address}/share`, '-c', commands);
  const placed = () =>
    waitFor('each address to be on one node', async () => {
      await nodes[0].ctdb('ipreallocate');
      return ADDRESSES.every((address) => holdersOf(address).length === 1);
    });
  const tracked = (i, address, { localPort }) =>
    waitFor('a tickle', async () => (await nodes[i].ctdb('gettickles', address)).includes(`:${localPort}`));

  /** Checks that the address works again after `fail`, and that a connection which was idle is reset. */
  async function failOver(t, victim, port, fail) {
    const address = ADDRESSES[victim];
    await nodes[0].ctdb('moveip', address, `${victim}`);
    await smbclient(address, `mkdir before-${victim}`);
    const idle = await client.idle(address, port);
    await tracked(0, address, idle);
    const failedAtMs = Date.now();
    await fail();
    // The smbd of a daemon that is killed answers for a moment longer.
    await waitFor('the removal', () => !hosts.has(victim, address));
    const answeredAtMs = await client.answeredAtMs(address, SMB_PORT);
    assert.equal(await waitFor('a reset', idle.ending), 'ECONNRESET');
    assert.match(await smbclient(address, 'ls'), new RegExp(`before-${victim}`));
    await waitFor('one holder', () => holdersOf(address).length === 1 && !hosts.has(victim, address));
    const exclusion = read(0, 'daemon.log')
      .split('\n')
      .findLast((line) => line.includes(`${hosts.address(victim)}:4379 is silent`));
    const afterMs = answeredAtMs - Date.parse(JSON.parse(exclusion).time);
    t.diagnostic(`answered ${afterMs} ms after the exclusion, ${answeredAtMs - failedAtMs} ms after the failure`);
  }

  before(async () => {
    hosts = new Hosts(4);
    cluster = new SambaCluster({ addresses: [0, 1, 2].map((i) => hosts.address(i)), hasClusterLock: false });
    ({ nodes } = cluster);
    client = new TcpHost(scope, hosts.on(CLIENT));
    for (const [i, node] of nodes.entries()) {
      installScripts(node);
      node.start([...hosts.on(i), ...MAINZ, '--serve', '127.0.0.1']);
    }
    for (const [i, { daemon }] of nodes.entries())
      await daemon.waitUntil('starting smbd', async () => assert.match(read(i, 'services'), /smbd start/));
    await nodes[0].addUser(ROOT);
  });
  after(async () => {
    await Promise.all(processes.map((kill) => kill()));
    cluster?.close();
    hosts?.remove();
  });

  it('keeps a node unhealthy and without addresses until smbd listens', async () => {
    const scripts = () => nodes[0].attempt('ip', [...hosts.on(0).slice(1), ...MAINZ.slice(0, 2), 'scripts']);
    await waitFor('a failed check', () => read(0, 'daemon.log').includes('50.samba.script monitor'));
    const { code, stdout } = await scripts();
    assert.equal(code, 1);
    assert.match(stdout, /10\.interface\.script +ok[^]*50\.samba\.script +exit 1 .*not listening on TCP port 4445/);
    assert.match(await nodes[0].ctdb('status'), /pnn:0 .*UNHEALTHY/);
    assert.deepEqual(ADDRESSES.flatMap(holdersOf), []);
    for (const [i, node] of nodes.entries()) {
      const smbd = [...hosts.on(i), 'smbd', '--foreground', '--no-process-group', '-s', node.smbConf];
      node.smbd = new Daemon(cluster.scope, smbd, join(node.base, 'smbd.log'), node.env);
    }
    await cluster.healthy();
    await placed();
    assert.deepEqual(ADDRESSES.flatMap(holdersOf).sort(), [0, 1, 2]);
    assert.equal(read(0, 'notices'), 'init\nsetup\nstartup\nhealthy\n');
  });

  it("answers the ctdb tool's commands", async () => {
    const [address] = ADDRESSES;
    const listed = ADDRESSES.map((each) => `${each} ${holdersOf(each)}\n`).join('');
    assert.equal(await nodes[1].ctdb('ip'), `Public IPs on node 1\n${listed}`);
    assert.equal(await nodes[1].ctdb('ip', 'all'), `Public IPs on ALL nodes\n${listed}`);
    assert.match(await nodes[1].ctdb('ifaces'), /name:eth0 link:up references:1/);
    const [holder] = holdersOf(address);
    assert.match(await nodes[holder].ctdb('ipinfo', address), /Name:eth0 Link:up References:1 \(active\)/);

    const idle = await client.idle(address, SMB_PORT);
    const next = (holder + 1) % 3;
    await tracked(next, address, idle);
    await nodes[0].ctdb('moveip', address, `${next}`);
    assert.deepEqual(holdersOf(address), [next]);
    await waitFor('the connection to end', idle.ending);

    await nodes[1].ctdb('addip', `${EXTRA}/24`, 'eth0');
    await waitFor('the new address', () => hosts.has(1, EXTRA));
    hosts.ip(CLIENT, 'neighbour', 'replace', EXTRA, 'dev', 'eth0', 'lladdr', '02:00:00:00:00:01', 'nud', 'stale');
    await nodes[1].ctdb('gratarp', EXTRA, 'eth0');
    await waitFor('a new neighbour', () => !hosts.ip(CLIENT, 'neighbour').includes('02:00:00:00:00:01'));
    await nodes[1].ctdb('delip', EXTRA);
    await waitFor('the address to go', () => !hosts.has(1, EXTRA));
    appendFileSync(join(nodes[0].base, 'public_addresses'), `${EXTRA}/24 eth0\n`);
    await nodes[0].ctdb('reloadips');
    assert.deepEqual(holdersOf(EXTRA), [0]);
  });

  it('moves nothing to a node under NoIPTakeover, nor for evenness under NoIPFailback', async () => {
    const loadOf = (i) => ADDRESSES.filter((address) => hosts.has(i, address)).length;
    const setEverywhere = (...words) => Promise.all(nodes.map((node) => node.ctdb('setvar', ...words)));
    await nodes[2].ctdb('disable');
    await nodes[2].ctdb('setvar', 'NoIPTakeover', '1');
    await nodes[2].ctdb('enable');
    assert.equal(loadOf(2), 0);
    await setEverywhere('NoIPFailback', '1');
    await nodes[2].ctdb('setvar', 'NoIPTakeover', '0');
    await placed();
    assert.equal(loadOf(2), 0);
    await setEverywhere('NoIPFailback', '0');
    await waitFor('an address to come back', () => loadOf(2) > 0);
    await placed();
  });

  it('has groups through its gateway', async () => {
    const members = [0, 1].map((i) => new TcpHost(scope, hosts.on(i)));
    const enter = async ({ mainz, kept }) => {
      kept.connection = await mainz.connect('ws://127.0.0.1:4380');
      kept.group = await kept.connection.joinGroup('mounts', {
        onChange: ({ kind }) => {
          kept.last = kind;
        },
      });
      return kept.group.members.map(({ node }) => node);
    };
    assert.deepEqual(await members[0].run(enter), [0]);
    assert.deepEqual(await members[1].run(enter), [0, 1]);
    await members[1].kill();
    await waitFor('the failure', () => members[0].run(({ kept }) => kept.last === 'failed'));
    const write = async ({ kept }) =>
      (await kept.connection.attach('passdb.tdb', { persistent: true })).store('a', 'b');
    await assert.rejects(members[0].run(write), { code: 'INVALID', message: /Samba's/ });
  });

  it('serves an address from another node when its own is cut off', async (t) => {
    await failOver(t, 2, SMB_PORT, () => hosts.setPlugged(2, false));
    hosts.setPlugged(2, true);
    await cluster.healthy();
    await placed();
  });

  it('serves an address from another node when its own is killed', async (t) => {
    // A server that lives on, so that only a tickle can end the connection.
    await new TcpHost(scope, hosts.on(1)).listen(PLAIN_PORT);
    await failOver(t, 1, PLAIN_PORT, () => nodes[1].kill());
  });

  it('releases its addresses and stops smbd when it shuts down', async () => {
    await nodes[2].ctdb('shutdown');
    assert.deepEqual(
      ADDRESSES.filter((address) => hosts.has(2, address)),
      [],
    );
    assert.match(read(2, 'services'), /smbd start\nsmbd stop\n$/);
  });
});
