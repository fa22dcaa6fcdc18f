import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { needs } from '../support/environment.js';
import { MAINZ, STOCK, SambaCluster } from '../support/samba.js';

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
    0 wipedb kept.tdb
    1 pfetch kept.tdb colour`,
  'a disabled node': `
    1 disable
    1 nodestatus
    1 enable
    1 nodestatus`,
};

function normalise(cluster, command, output) {
  const text = output
    .replaceAll(cluster.directory, 'DIR')
    .replace(/127\.78\.\d+\.(\d) */g, 'NET.$1 ')
    .replace(/\w{3} \w{3} +\d+ [\d:]{8} \d{4}|\d{4}\/\d\d\/\d\d [\d:]{8}/g, 'DATE')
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
    await Promise.all([stock.start(STOCK), mainz.start(MAINZ)]);
  });
  after(() => [stock, mainz].forEach((cluster) => cluster.close()));

  for (const [subject, script] of Object.entries(SCRIPTS)) {
    it(`about ${subject}`, async () => {
      const [expected, actual] = await Promise.all([transcript(stock, script), transcript(mainz, script)]);
      assert.deepEqual(actual, expected);
    });
  }
});
