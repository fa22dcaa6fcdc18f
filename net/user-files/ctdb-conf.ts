import { type Line, readLines, settingLines } from './text-file.js';

const KNOWN: Record<string, string[]> = {
  logging: ['location', 'log level'],
  cluster: [
    'transport',
    'node address',
    'cluster lock',
    'recovery lock',
    'leader timeout',
    'leader capability',
    'nodes list',
  ],
  database: [
    'volatile database directory',
    'persistent database directory',
    'state database directory',
    'tdb mutexes',
    'lock debug script',
  ],
  event: ['debug script'],
  failover: ['disabled', 'shutdown extra timeout', 'shutdown failover timeout'],
  legacy: ['realtime scheduling', 'lmaster capability', 'start as stopped', 'start as disabled', 'script log level'],
};

const normalised = (name: string): string => name.trim().replace(/\s+/g, ' ').toLowerCase();

/** The settings in `ctdb.conf`, each with its line. Keys are unique across sections. */
export class CtdbConf {
  private readonly settings = new Map<string, { value: string; line: Line }>();

  constructor(path: string, warnings: string[]) {
    let section: string | undefined;
    for (const line of settingLines(readLines(path) ?? [])) {
      const [, heading] = /^\[(.*)\]$/.exec(line.text) ?? [];
      const [, name, value] = /^([^=]+)=\s*(.*)$/.exec(line.text) ?? [];
      if (heading !== undefined) section = normalised(heading);
      else if (name === undefined)
        throw line.mistake(`${JSON.stringify(line.text)} is not a setting`, 'write key = value, or [section]');
      else this.add(section, normalised(name), value, line, warnings);
    }
  }

  private add(section: string | undefined, key: string, value: string, line: Line, warnings: string[]): void {
    const home = Object.keys(KNOWN).find((name) => KNOWN[name].includes(key));
    if (home === undefined) {
      warnings.push(`${line.where}: there is no setting ${JSON.stringify(key)}, so it is ignored`);
      return;
    }
    // To ignore a cluster lock in the wrong section would be to run without it.
    if (home !== section) throw line.mistake(`"${key}" is in the wrong section`, `move it under [${home}]`);
    if (value === '') throw line.mistake(`"${key}" has no value`, 'give it one, or remove the line');
    if (value.includes('\ufffd')) throw line.mistake(`"${key}" is not valid UTF-8`, 'save the file as UTF-8');
    this.settings.set(key, { value, line });
  }

  /** `problemWith` returns a cure if the value will not do. */
  text(key: string, problemWith: (value: string) => string | false = () => false): string | undefined {
    const setting = this.settings.get(key);
    const cure = setting !== undefined && problemWith(setting.value);
    if (setting !== undefined && cure)
      throw setting.line.mistake(`"${key}" cannot be ${JSON.stringify(setting.value)}`, cure);
    return setting?.value;
  }

  flag(key: string, byDefault: boolean): boolean {
    const value = this.text(key, (text) => !/^(true|yes|false|no)$/i.test(text) && 'write true or false');
    return value === undefined ? byDefault : /^(true|yes)$/i.test(value);
  }
}
