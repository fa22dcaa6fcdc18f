import { MainzError, messageOf } from '../api/errors.js';
import type { CoordinatorThread } from '../workers/node/coordinator-thread.js';
import { type Credentials, readCredentials } from '../workers/node/credentials.js';
import type { NodeSettings } from '../workers/node/node-options.js';
import { SETTING_LIST, wordOf } from './node-options.js';

const RELOADED = ['secret', 'previousSecret', 'clientToken', 'tlsCert', 'tlsKey'];

function checkSameKind(running: NodeSettings, next: NodeSettings): void {
  if ((running.secret === undefined) !== (next.secret === undefined))
    throw new MainzError('INVALID', 'to add a secret or to do without one takes a restart');
  if ((running.tlsCert === undefined) !== (next.tlsCert === undefined))
    throw new MainzError('INVALID', 'to switch TLS on or off takes a restart');
}

function describe({ secret, previousSecret, clientToken, certificate }: Credentials): string {
  const parts = [
    secret && 'the secret',
    previousSecret && 'the previous secret',
    clientToken && 'the client token',
    certificate && 'the certificate',
  ].filter(Boolean);
  return parts.length === 0 ? 'there is no secret or certificate to reload' : `reloaded ${parts.join(', ')}`;
}

/** On SIGHUP, gives a daemon's node the secrets, the token and the certificate that its configuration has now. */
export class Reloader {
  private node: { coordinator: CoordinatorThread; settings: NodeSettings } | undefined = undefined;
  private isDue = false;

  /** To be made in the turn in which the configuration is first read, so that no signal falls in between. */
  constructor(private readonly readSettings: (warn: (message: string) => void) => NodeSettings) {
    process.on('SIGHUP', () => this.reload());
  }

  /** For `launchNode`. A node that still waits for its cluster can be reloaded too. */
  readonly attach = (coordinator: CoordinatorThread, settings: NodeSettings): void => {
    this.node = { coordinator, settings };
    if (this.isDue) this.reload();
  };

  private reload(): void {
    const { node } = this;
    this.isDue = node === undefined;
    if (node === undefined) return;
    const { coordinator, settings } = node;
    const warn = (message: string): void => coordinator.tell({ kind: 'log', level: 'warn', message });
    try {
      const next = this.readSettings(warn);
      checkSameKind(settings, next);
      const { secret, previousSecret, clientToken, tlsCert, tlsKey } = next;
      node.settings = { ...settings, secret, previousSecret, clientToken, tlsCert, tlsKey };
      const credentials = readCredentials(node.settings);
      coordinator.tell({ kind: 'credentials', credentials });
      coordinator.tell({ kind: 'log', level: 'info', message: describe(credentials) });
      if (settings.listen !== undefined && settings.secret !== secret && settings.secret !== previousSecret)
        warn('the last secret is not the previous secret now, so no new link can be made to a node that has only that');
      const changed = SETTING_LIST.map(([name]) => name).filter(
        (name) =>
          !RELOADED.includes(name) &&
          JSON.stringify(Reflect.get(settings, name)) !== JSON.stringify(Reflect.get(next, name)),
      );
      if (changed.length > 0) warn(`a change of ${changed.map(wordOf).join(', ')} takes a restart`);
    } catch (error) {
      node.settings = settings;
      warn(`cannot reload, so nothing changes: ${messageOf(error)}`);
    }
  }
}
