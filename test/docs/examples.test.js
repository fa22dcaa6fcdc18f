// Runs the files in examples/ and the fenced blocks of README.md and docs/. The words after a fence say how:
//   js run, ts run, sh run   It must exit 0. `mainz` can be imported and is on the PATH.
//   ... run gateway          A fresh node serves at 127.0.0.1:4380 while it runs.
//   text output              Right after such a block: exactly what it prints.
//   js fragment, ts fragment It is not a whole program. Every js or ts block is this, `run` or a file.
//   mjs file=NAME            It is saved under that name for the next block, which must be `run`.
//   sh tutorial, text prints       tutorial.test.js runs it, or expects it.
//   sh step=NAME, text seen=NAME   runbook.test.js runs it, or expects it.
// The ports 4300 to 4399 are replaced by free ones.
import assert from 'node:assert/strict';
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { test } from 'node:test';
import { freePorts } from '../../dist/net/free-ports.js';
import { MAIN, ROOT, serve, succeed } from '../cli/command.js';
import { temporaryDirectory } from '../support/environment.js';
import { fencedBlocks } from './blocks.js';

const PORT = /(?<=:)43\d\d\b/g;

async function toJavaScript(code) {
  const { default: typescript } = await import('typescript');
  return typescript.transpile(code, { target: 'ES2022', module: 'ES2022' });
}

const fileNameOf = (block) => block?.tags.find((tag) => tag.startsWith('file='))?.slice('file='.length);

async function runExample(t, { language, tags, code }, output, previous) {
  const cwd = temporaryDirectory();
  mkdirSync(join(cwd, 'node_modules/.bin'), { recursive: true });
  // Without it, a package.json in a folder above would have a say in what `mainz` names.
  writeFileSync(join(cwd, 'package.json'), '{}');
  symlinkSync(ROOT, join(cwd, 'node_modules/mainz'));
  // For the protocol's example on Node.js 20.
  symlinkSync(join(ROOT, 'node_modules/ws'), join(cwd, 'node_modules/ws'));
  writeFileSync(join(cwd, 'node_modules/.bin/mainz'), `#!/bin/sh\nexec node "${MAIN}" "$@"\n`, { mode: 0o755 });

  const ports = new Map();
  for (const port of new Set(['4380', ...(code.match(PORT) ?? [])])) ports.set(port, (await freePorts(1))[0]);
  const withFreePorts = (text) => text.replace(PORT, (port) => ports.get(port) ?? port);
  const gateway = withFreePorts('127.0.0.1:4380');
  if (tags.includes('gateway')) {
    const { server } = await serve(['--serve', gateway]);
    t.after(() => server.signalGroup('SIGKILL'));
  }

  const [file, program, ...flags] =
    language === 'sh' ? ['example.sh', 'bash', '-e'] : ['example.mjs', process.execPath];
  writeFileSync(join(cwd, file), withFreePorts(language === 'ts' ? await toJavaScript(code) : code));
  const savedAs = fileNameOf(previous);
  if (savedAs !== undefined) writeFileSync(join(cwd, savedAs), withFreePorts(previous.code));
  const env = { MAINZ_GATEWAY: gateway, PATH: join(cwd, 'node_modules/.bin') + delimiter + process.env.PATH };
  const { stdout } = await succeed(program, [...flags, file], { cwd, env });
  if (output !== undefined) assert.equal(stdout.trimEnd(), withFreePorts(output).trimEnd());
}

const inFolder = (folder, suffix) =>
  readdirSync(join(ROOT, folder), { recursive: true })
    .filter((name) => name.endsWith(suffix))
    .map((name) => join(folder, name));

for (const page of ['README.md', ...inFolder('docs', '.md')]) {
  fencedBlocks(join(ROOT, page)).forEach((block, index, blocks) => {
    const isScript = /^(js|ts|mjs|javascript|typescript)$/.test(block.language);
    if (!block.tags.includes('run') && (!isScript || block.tags.includes('fragment'))) return;
    const next = blocks[index + 1];
    if (fileNameOf(block) !== undefined && next?.tags.includes('run')) return;
    test(`${page}:${block.line}`, { timeout: 60_000 }, async (t) => {
      assert.ok(block.tags.includes('run'), 'mark the block `run` or `fragment`');
      assert.match(block.language, /^(js|ts|sh)$/);
      await runExample(t, block, next?.tags.includes('output') ? next.code : undefined, blocks[index - 1]);
    });
  });
}

for (const path of inFolder('examples', '.js')) {
  const code = readFileSync(join(ROOT, path), 'utf8');
  const tags = /\bconnect\(/.test(code) && !code.includes('startNode') ? ['gateway'] : [];
  test(path, { timeout: 60_000 }, (t) => runExample(t, { language: 'js', tags, code }));
}
