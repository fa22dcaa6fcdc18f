import { accessSync, constants } from 'node:fs';
import { MainzError, messageOf } from '../../api/errors.js';
import { certificateWarning, readCertificate } from '../../net/gateway/certificate.js';
import { checkExposure } from '../../workers/coordinator/own-address.js';
import { checkNodeOptions, type NodeSettings } from '../../workers/node/node-options.js';
import { SETTING_LIST, wordOf } from '../node-options.js';
import { complain, printable } from '../terminal.js';
import type { Configuration } from './configuration.js';
import { formatValue } from './file.js';

function checkReadable(settings: NodeSettings): void {
  for (const name of ['tlsCert', 'tlsKey', 'functions', 'publicAddresses', 'eventScripts'] as const) {
    const path = settings[name];
    try {
      if (path !== undefined) accessSync(name === 'functions' ? new URL(path) : path, constants.R_OK);
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      const cure = 'correct the path or its permissions';
      throw new MainzError('INVALID', `${name} ${JSON.stringify(path)} cannot be read (${code}); ${cure}`);
    }
  }
}

function warnOfCertificate({ tlsCert, tlsKey }: NodeSettings): void {
  if (tlsCert === undefined || tlsKey === undefined) return;
  try {
    const warning = certificateWarning(readCertificate(tlsCert, tlsKey), Date.now());
    if (warning !== undefined) complain(warning);
  } catch (error) {
    complain(`${messageOf(error)}; a node would not start with it`);
  }
}

/** Judges the options without starting a node, and gives them in the file's format, with their sources as comments. */
export async function describeConfiguration({ options, sources }: Configuration): Promise<string> {
  const settings = checkNodeOptions(options);
  await checkExposure(settings, 'listen');
  await checkExposure(settings, 'serve');
  checkReadable(settings);
  warnOfCertificate(settings);
  const values: Record<string, unknown> = { ...settings, serve: settings.serve ?? false };
  const lines = SETTING_LIST.filter(([name]) => values[name] !== undefined).map(([name, { isSecret }]) => {
    const line = isSecret ? `# ${wordOf(name)} is set` : `${wordOf(name)} = ${formatValue(values[name])}`;
    return printable(`${line.padEnd(38)}  # ${sources.get(name)?.where ?? 'default'}`);
  });
  return lines.join('\n');
}
