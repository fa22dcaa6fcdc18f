import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { inTermsOfSources, readNodeConfiguration } from '../../dist/cli/config/configuration.js';
import { checkNodeOptions } from '../../dist/workers/node/node-options.js';
import { temporaryDirectory } from '../support/environment.js';
import { fuzz } from './fuzz.js';

const TEXT = `# A comment\nlisten = 10.0.0.1\npeers = 10.0.0.1, [fd00::2]:5 # two\ndata-dir = "a b"\nmemory-limit = 1.5GiB\nno-metrics\nlog-level = warn\nsecret = 'open sesame'\n`;

test('the file of mainz serve is read, or refused by its line', async (t) => {
  const path = join(temporaryDirectory(), 'mainz.conf');
  let acceptedCount = 0;
  await fuzz(t, { count: 1000 }, (mutator) => {
    writeFileSync(path, mutator.bytes(Buffer.from(...mutator.pick([[TEXT], [TEXT], [`\ufeff${TEXT}`, 'utf16le']]))));
    let configuration;
    try {
      configuration = readNodeConfiguration(new Map(), path, {});
      checkNodeOptions(configuration.options);
      acceptedCount++;
    } catch (error) {
      const { code, message } = configuration === undefined ? error : inTermsOfSources(error, configuration);
      assert.ok(
        code === 'INVALID' && [', line ', ' is empty'].some((next) => message.startsWith(path + next)),
        message,
      );
    }
  });
  assert.ok(acceptedCount > 0);
});
