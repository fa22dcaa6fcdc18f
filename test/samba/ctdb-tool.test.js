import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { needs } from '../support/environment.js';
import { MAINZ, STOCK, SambaCluster } from '../support/samba.js';
import { waitFor } from '../support/wait.js';

const skip = needs({ programs: ['ctdb', 'ctdbd'], root: true });

// The figures and times that these print belong to one run, so only their layout is compared.
const PRINTS_FIGURES = /^(ping|uptime|getpid|statistics|dbstatistics)\b/;

// Each line is a node and a command. DIR stands for the cluster's directory.
const SCRIPTS = {
  'the cluster': `
    1 pnn
    0 leader
    0 listnodes
    2 status
    0 -X status
    1 nodestatus all
    0 -n 2 getcapabilities
    0 runstate
    0 getcapabilities
    0 ifaces
    0 ip`,
  'a daemon': `
    0 ping
    0 uptime
    0 getpid
    0 statistics
    0 process-exists 1
    0 getdebug
    0 setdebug ERROR
    0 getdebug`,
  tunables: `
    0 listvars
    0 getvar RerecoveryTimeout
    0 setvar DatabaseMaxDead 7
    0 getvar DatabaseMaxDead
    1 getvar DatabaseMaxDead
    0 getvar NoSuchTunable`,
  'a volatile database': `
    0 attach volatile.tdb
    1 getdbmap
    2 getdbstatus volatile.tdb
    0 writekey volatile.tdb colour red
    1 readkey volatile.tdb colour
    2 writekey volatile.tdb colour green
    0 catdb volatile.tdb
    0 readkey volatile.tdb colour
    1 deletekey volatile.tdb colour
    2 readkey volatile.tdb colour
    0 catdb volatile.tdb
    0 dbstatistics volatile.tdb
    0 getdbstatus missing.tdb`,
  'a persistent database': `
    0 attach kept.tdb persistent
    1 getdbstatus kept.tdb
    0 pstore kept.tdb colour blue
    1 pfetch kept.tdb colour
    2 getdbseqnum kept.tdb
    0 backupdb kept.tdb DIR/backup
    2 pdelete kept.tdb colour
    0 pfetch kept.tdb colour
    1 restoredb DIR/backup
    2 pfetch kept.tdb colour
    0 ptrans kept.tdb DIR/changes
    1 pfetch kept.tdb colour
    2 pfetch kept.tdb size
    0 wipedb kept.tdb
    1 pfetch kept.tdb colour`,
  'a detached database': `
    0 attach detached.tdb
    0 detach detached.tdb
    0 setvar AllowClientDBAttach 0
    1 setvar AllowClientDBAttach 0
    2 setvar AllowClientDBAttach 0
    0 detach detached.tdb
    0 getdbstatus detached.tdb
    0 setvar AllowClientDBAttach 1
    1 setvar AllowClientDBAttach 1
    2 setvar AllowClientDBAttach 1`,
  'a disabled node': `
    1 disable
    1 nodestatus
    1 enable
    1 nodestatus`,
};

function normalise(cluster, command, output) {
  const text = output
    .replaceAll(cluster.directory, 'DIR')
    .replace(/127\.\d+\.\d+\.(\d) */g, 'NET.$1 ')
    .replace(/\w{3} \w{3} +\d+ [\d:]{8} \d{4}|\d{4}\/\d\d\/\d\d [\d:]{8}/g, 'DATE')
    // mainz keeps no list of hot keys.
    .replace(/^ Num Hot Keys:[^]*/m, '')
    .replace(/^(Generation:|Leader:|rsn: )\d+$/gm, '$1N');
  if (command === 'leader') return text.replace(/^[012]$/m, 'N');
  return PRINTS_FIGURES.test(command) ? text.replace(/ *\d[\d.]*/g, ' N') : text;
}

async function transcript(cluster, script) {
  const entries = [];
  for (const line of script.trim().split(/\n */)) {
    const [node, ...words] = line.split(' ');
    const args = words.map((word) => word.replace('DIR', cluster.directory));
    const { code, output } = await cluster.nodes[node].attempt('ctdb', args);
    entries.push({ line, code, output: normalise(cluster, words.join(' '), output).split('\n') });
  }
  return entries;
}

describe('the ctdb tool prints the same for mainz as for ctdbd', { skip }, () => {
  let stock;
  let mainz;
  before(async () => {
    stock = new SambaCluster();
    mainz = new SambaCluster();
    for (const { directory } of [stock, mainz]) writeFileSync(join(directory, 'changes'), '"size" "9"\n"colour" ""\n');
    await Promise.all([stock.start(STOCK), mainz.start(MAINZ)]);
  });
  after(() => [stock, mainz].forEach((cluster) => cluster.close()));

  async function compare(script) {
    const [expected, actual] = await Promise.all([transcript(stock, script), transcript(mainz, script)]);
    assert.deepEqual(actual, expected);
  }

  for (const [subject, script] of Object.entries(SCRIPTS)) it(`about ${subject}`, () => compare(script));

  it('about a new node, which then joins and is shut down', async () => {
    await compare('0 reloadnodes');
    stock.listNewNode();
    const added = mainz.listNewNode();
    await compare('0 reloadnodes\n1 nodestatus 3');

    const [old] = mainz.nodes;
    await old.ctdb('attach', 'joined.tdb');
    await old.ctdb('attach', 'users.tdb', 'persistent');
    await old.ctdb('writekey', 'joined.tdb', 'colour', 'red');
    await old.ctdb('pstore', 'users.tdb', 'name', 'root');
    added.start(MAINZ);
    await added.daemon.waitUntil('healthy', () => added.ctdb('nodestatus', 'all'));
    await mainz.healthy();
    await added.ctdb('attach', 'joined.tdb');
    assert.equal(await added.ctdb('pfetch', 'users.tdb', 'name'), 'root\n');
    assert.match(await added.ctdb('readkey', 'joined.tdb', 'colour'), /\[red\]/);
    await added.ctdb('writekey', 'joined.tdb', 'colour', 'green');
    await added.ctdb('shutdown');
    await waitFor('the node to be gone', async () =>
      /DISCONNECTED/.test((await old.attempt('ctdb', ['nodestatus', '3'])).output),
    );
    assert.match(await old.ctdb('readkey', 'joined.tdb', 'colour'), /\[green\]/);
  });
});
