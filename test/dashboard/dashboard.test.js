import assert from 'node:assert/strict';
import { test } from 'node:test';
import { dashboardReply } from '../../dist/net/gateway/dashboard.js';
import { freeAddresses, node } from '../support/cluster.js';
import { needs } from '../support/environment.js';
import { processCluster } from '../support/node-process.js';
import { assertFits, launch, newPage, PHONE, sees } from './browser.js';

const skip = needs({ programs: ['chromium'] });

const MARKUP = '<img src=//example.invalid/x onerror=alert(1)></td><script>alert(2)</script>&amp;';
const HOSTILE_KEY = `${MARKUP}\u202egpj.exe\u200b${'W'.repeat(300)}`;
const UNSEEN = /[\p{Cc}\p{Cf}]/u;

async function keepUsing({ db }, key) {
  setInterval(() => db.withLock(key, (record) => record.store('x')).catch(() => {}), 10);
}

async function onARealCluster(t, browser) {
  const gateways = await freeAddresses(3);
  const nodes = await processCluster(
    t,
    gateways.map((serve) => ({ serve })),
  );
  const { page, requests, errors } = await newPage(t, browser);
  const origin = `http://${gateways[0]}`;
  const response = await page.goto(`${origin}/dashboard/`);

  await t.test('an idle cluster shows its nodes, and says what is empty', async () => {
    await sees(page, '#verdict .good', 'Node 0 is serving');
    assert.deepEqual(await page.locator('#nodes .badge').allTextContents(), ['ok', 'ok', 'ok']);
    const { leader } = await nodes[0].status();
    await sees(page, `#nodes tbody tr:nth-child(${leader + 1})`, 'leader');
    await sees(page, '#keys', 'No key was used lately');
    await sees(page, '#locks', 'No lock is held');
    await sees(page, '#waits', 'No lock was granted after a wait');
    assert.equal(await page.locator('#addresses').isVisible(), false);
  });

  await t.test('load shows as rates, waits, hot keys, and a lock with its waiter', async () => {
    await nodes[1].run(async ({ db, kept }, key) => {
      kept.lock = await db.fetchLocked(key);
    }, HOSTILE_KEY);
    await nodes[2].run(({ db }, key) => {
      db.fetchLocked(key).catch(() => {});
    }, HOSTILE_KEY);
    await Promise.all(nodes.map((each) => each.run(keepUsing, `hot ${MARKUP}`)));
    await sees(page, '#keys tbody tr', /^hot .*test0, 1, 2[\d.]+\/s$/);
    await sees(page, '#locks tbody tr', /WWW….*node 1, thread.*node 2, thread/);
    await sees(page, '#rates .legend', /locks [1-9]/);
    await sees(page, '#waits .legend', /p99 [\d.]+ [µm]?s/);
    await sees(page, '#rates .value-tick', /^[1-9].*\/s$/);
    await sees(page, '#waits .time-tick', /^\d\d:\d\d:\d\d$/);
    await page.locator('#waits .line.series-0[d*="L"]').waitFor({ state: 'attached' });
    const [first] = (await (await fetch(`${origin}/v1/history`)).json()).samples;
    await page.locator('#rates .chart').hover({ position: { x: 1, y: 50 } });
    await sees(page, '#rates .moment', new Date(first.atMs).toTimeString().slice(0, 8));
  });

  await t.test('a hostile key stays text', async () => {
    const shown = await page.locator('#locks td.key', { hasText: 'WWW' }).textContent();
    assert.ok(shown.startsWith(MARKUP), shown);
    assert.match(shown, /\\.+gpj\.exe\\.+W+…$/);
    assert.doesNotMatch(shown, UNSEEN);
    assert.equal(await page.locator('main img, main script').count(), 0);
  });

  await t.test('nothing spills at the width of a phone', () => assertFits(page, PHONE));

  await t.test('a killed node shows, with an event', async () => {
    await nodes[2].kill();
    await sees(page, '#verdict .warn', 'Node 2 is disconnected');
    await sees(page, '#nodes tbody tr:nth-child(3) .bad', 'disconnected');
    await sees(page, '#events tbody tr', `excluded: ${nodes[2].options.listen}`);
  });

  await t.test('all along, there was no error and no request left the gateway', () => {
    assert.deepEqual(errors, []);
    assert.deepEqual([...new Set(requests.map((url) => new URL(url).origin))], [origin]);
    assert.match(response.headers()['content-security-policy'], /^default-src 'none'; script-src 'self';/);
  });

  await t.test('a node without a majority says why it does not serve', async () => {
    await nodes[1].kill();
    await sees(page, '#verdict .bad', /Node 0 is not serving.*(majority|leader|lease)/);
  });

  await t.test('a gateway that has gone shows, and the last data stays, marked as stale', async () => {
    await nodes[0].kill();
    await sees(page, '#verdict .bad', /The gateway cannot be reached.*stale/);
    await sees(page, '#nodes.stale', 'disconnected');
    assert.match(await page.title(), /cannot be reached/);
  });
}

async function onOneNode(t, browser) {
  const secret = 'correct-horse-battery-staple-and-more';
  const [serve] = await freeAddresses(1);
  const started = await node(t, { serve, secret });
  const address = `http://${serve}/dashboard`;
  const extraHTTPHeaders = { authorization: `Bearer ${secret}` };

  await t.test('a browser logs in with the secret, and not with another', async (t) => {
    const httpCredentials = { username: 'anyone', password: secret };
    const stranger = await newPage(t, browser, { httpCredentials: { ...httpCredentials, password: 'wrong' } });
    assert.equal((await stranger.page.goto(address)).status(), 401);
    for (const [url, options] of [[address, { httpCredentials }], [`http://anyone:${secret}@${serve}/dashboard`]]) {
      const { page, errors } = await newPage(t, browser, options);
      await page.goto(url);
      await sees(page, '#verdict', 'Node 0 is serving');
      await sees(page, '#locks', 'No lock is held');
      assert.deepEqual(errors, []);
    }
  });

  // Public addresses would need interfaces, and few names or messages are as bad as these: the answers are altered.
  await t.test('addresses, names and messages stay text and fit, in the dark too', async (t) => {
    const text = `${MARKUP}\u202e\x1b[2J\0\n${'W'.repeat(5000)}`;
    const status = await started.status();
    Object.assign(status, { serving: false, reason: text, warnings: [text] });
    Object.assign(status.nodes[0], { name: text, state: 'unhealthy', reason: text });
    Object.assign(status.nodes[0], { replicatedRecords: 5000, recordsWithoutBackup: 1200, backingUp: true });
    const held = { address: '2001:db8:1111:2222:3333:4444:5555:6666', prefixLength: 64, state: 'held', node: 0 };
    status.addresses = [{ ...held, interface: text, candidates: [0], problem: text }];
    const waiter = { node: 0, who: text, forMs: 90_000 };
    const answers = {
      status,
      top: Array(11).fill({ database: text, key: text, perSecond: 1234.5, nodes: [0] }),
      locks: [{ database: text, replicated: true, key: '', holder: null, waiters: [waiter], waiterCount: 1001 }],
      history: { samples: [], events: [{ atMs: Date.now(), level: 'error', message: text }] },
    };
    const { page, errors } = await newPage(t, browser, { extraHTTPHeaders, colorScheme: 'dark' });
    for (const [name, json] of Object.entries(answers))
      await page.route(`**/v1/${name}`, (route) => route.fulfill({ json }));
    await page.goto(address);
    for (const id of ['verdict', 'nodes', 'addresses', 'keys', 'locks', 'events']) {
      await sees(page, `#${id} bdi`, `${MARKUP}\\u{202e}\\u{1b}[2J\\u{0}\\nWWW`);
    }
    assert.doesNotMatch((await page.locator('bdi').allTextContents()).join(''), UNSEEN);
    await sees(page, '#verdict', '1,200 replicated records lack a backup');
    await sees(page, '#figures', /Without a backup.*1,200.*of 5,000/);
    await sees(page, '#locks', '(replicated)');
    await sees(page, '#addresses', ':6666/64held');
    await sees(page, '#keys', /1,235\/s.*mainz top --limit 11/);
    await sees(page, '#locks', /the empty key.*no holder seen.*1 min 30 s.*and 1,000 more/);
    for (const width of [1280, 1101, 761, PHONE.width]) await assertFits(page, { width, height: 800 });
    const ground = await page
      .locator('body')
      .evaluate((body) => body.computedStyleMap().get('background-color').toString());
    assert.ok(
      ground.match(/\d+/g).every((level) => level < 64),
      ground,
    );
    assert.deepEqual(errors, []);
  });

  await t.test('a route that fails or hangs shows, and the page recovers by itself', async (t) => {
    const { page } = await newPage(t, browser, { extraHTTPHeaders });
    await page.route('**/v1/locks', (route) => route.fulfill({ status: 503, json: { message: 'out of order' } }));
    await page.route('**/v1/top', () => {});
    await page.goto(address);
    await sees(page, '#locks.stale .note', 'The gateway answers 503: out of order');
    await sees(page, '#keys.stale .note', 'no answer in 5 s');
    await page.unrouteAll();
    await sees(page, '#locks:not(.stale)', 'No lock is held');
    await sees(page, '#keys:not(.stale)', 'No key was used');
  });
}

test('the dashboard in a browser', { skip, concurrency: true }, async (t) => {
  const browser = await launch(t);
  await Promise.all([
    t.test('on a cluster of three', { concurrency: false }, (t) => onARealCluster(t, browser)),
    t.test('on a node with a secret', { concurrency: false }, (t) => onOneNode(t, browser)),
  ]);
});

test('only the listed files are served', () => {
  assert.equal(dashboardReply('/dashboard/main.js').status, 200);
  for (const path of ['/dashboard/../package.json', '/dashboard/%2e%2e/package.json', '/dashboard/x', '/dashboards']) {
    assert.equal(dashboardReply(path), undefined, path);
  }
});
