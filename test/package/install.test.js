import assert from 'node:assert/strict';
import { cpSync, existsSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { pathToFileURL } from 'node:url';
import { ROOT, succeed } from '../cli/command.js';
import { fencedBlocks } from '../docs/blocks.js';
import { needs, temporaryDirectory } from '../support/environment.js';
import { freshCheckout, NPM_ENV } from './checkout.js';

const skip = needs({ programs: ['git', 'npm'] });

const mainz = (args, options) => succeed(join(options.cwd, 'node_modules/.bin/mainz'), args, options);

async function checkInstalled(source) {
  const options = { cwd: temporaryDirectory(), env: NPM_ENV };
  writeFileSync(join(options.cwd, 'package.json'), '{ "private": true, "type": "module" }');
  await succeed('npm', ['install', source], options);
  const installed = readdirSync(join(options.cwd, 'node_modules'), { recursive: true });
  const unwanted = installed.filter((path) => /(^|\/)(uws-js-unofficial|uWebSockets\.js|@redis)$/.test(path));
  assert.deepEqual(unwanted, []);

  const blocks = fencedBlocks(join(ROOT, 'README.md'));
  const at = blocks.findIndex(({ language }) => language === 'js');
  for (const name of ['example.js', 'example.ts']) writeFileSync(join(options.cwd, name), blocks[at].code);
  assert.equal((await succeed(process.execPath, ['example.js'], options)).stdout, blocks[at + 1].code);

  const script = "import { connect } from 'mainz'; await connect('').catch((error) => console.log(error.stack));";
  const args = ['--enable-source-maps', '--input-type=module', '--eval', script];
  const { stdout: stack } = await succeed(process.execPath, args, options);
  const [, named] = /(node_modules\/mainz\/\S+\.ts):\d+/.exec(stack) ?? assert.fail(stack);
  assert.ok(existsSync(join(options.cwd, named)), `${named} is not in the package`);

  return options;
}

async function checkTypes(options) {
  const strict = ['--strict', '--noEmit', '--module', 'nodenext', '--target', 'es2022', '--skipDefaultLibCheck'];
  await succeed(process.execPath, [join(ROOT, 'node_modules/typescript/bin/tsc'), ...strict, 'example.ts'], options);
}

test('installed from npm pack', { skip }, async () => {
  const cwd = await freshCheckout();
  symlinkSync(join(ROOT, 'node_modules'), join(cwd, 'node_modules'));
  cpSync(join(ROOT, 'dist'), join(cwd, 'dist'), { recursive: true });
  writeFileSync(join(cwd, 'dist/cli/deleted-source.js'), '');
  const { stdout } = await succeed('npm', ['pack', '--json'], { cwd, env: NPM_ENV });
  const [{ filename, files }] = Object.values(JSON.parse(stdout));
  const strays = files.filter(({ path }) => /deleted-source|tsbuildinfo|^test\//.test(path));
  assert.deepEqual(strays, []);
  const options = await checkInstalled(join(cwd, filename));
  assert.match((await mainz(['demo'], options)).stdout, /All [\d,]+ increments/);
  await checkTypes(options);
});

test('installed from a git URL', { skip }, async () => {
  const repository = join(temporaryDirectory(), 'mainz.git');
  const cwd = await freshCheckout();
  const git = (...args) =>
    succeed('git', ['-c', 'user.name=test', '-c', 'user.email=test@localhost', ...args], { cwd });
  await git('init', '--separate-git-dir', repository);
  await git('add', '.');
  await git('commit', '--no-gpg-sign', '--no-verify', '-m', 'Snapshot');
  const options = await checkInstalled(`git+${pathToFileURL(repository)}`);
  assert.match((await mainz(['--version'], options)).stdout, /^\d+\.\d+\.\d+/);
});
