import { readFileSync } from 'node:fs';
import { type Command, type CommandOptions, Option } from 'commander';
import { MainzError, messageOf } from '../api/errors.js';
import { TRUST_WAIT_MS } from '../api/replication.js';
import type { Connection, Database } from '../api/types.js';
import { formatAddress, GATEWAY_PORT, parseAddress } from '../net/address.js';
import { parseDurationMs, parseList, parseText } from './parse.js';
import { readSecretFile } from './secret-file.js';

export const DEFAULT_GATEWAY = `127.0.0.1:${GATEWAY_PORT}`;
const ANSWER_TIMEOUT_MS = 5000;

export interface GatewayFlags {
  gateway: string[];
  secret?: string;
  secretFile?: string;
  /** The path of a PEM file. */
  ca?: string;
}

export interface TimedFlags extends GatewayFlags {
  /** In milliseconds. */
  timeout: number;
}

/** Adds a command that talks to a running node. */
export function clientCommand(program: Command, name: string, description: string, options?: CommandOptions): Command {
  return program
    .command(name, options)
    .description(description)
    .addOption(
      new Option('-g, --gateway <a,b>', 'gateways, tried in turn')
        .argParser(parseList)
        .env('MAINZ_GATEWAY')
        .default([DEFAULT_GATEWAY], DEFAULT_GATEWAY),
    )
    .addOption(new Option('--secret <secret>', "the cluster's secret, or the client token").env('MAINZ_SECRET'))
    .addOption(new Option('--secret-file <file>', 'a file that holds it').env('MAINZ_SECRET_FILE'))
    .addOption(new Option('--ca <file>', 'use TLS, and trust the certificates in this PEM file').env('MAINZ_CA'))
    .hook('preAction', (command) => {
      // A flag outweighs a variable.
      if (command.getOptionValueSource('secret') === 'cli' && command.getOptionValueSource('secretFile') === 'env') {
        command.setOptionValue('secretFile', undefined);
      }
    });
}

export interface DatabaseFlags {
  db: string;
  replicated?: true;
}

/** Adds a command that works on one record. */
export function recordCommand(program: Command, name: string, description: string): Command {
  return clientCommand(program, name, description)
    .argument('<key>', "the record's key", parseText)
    .option('--db <name>', 'the database', 'default')
    .option('--replicated', 'use the replicated database of that name');
}

/** Also gives what is left of the time. A cluster that has just started keeps a replicated database waiting. */
export async function attachWithin(
  connection: Connection,
  { db, replicated }: DatabaseFlags,
  timeoutMs: number | undefined,
): Promise<[Database, number | undefined]> {
  const startMs = performance.now();
  const attaching = connection.attach(db, { replicated });
  // A time of zero is about the lock, and not about the cluster.
  if (!replicated || !timeoutMs) return [await attaching, timeoutMs];
  const why = `replicated databases wait ${TRUST_WAIT_MS / 1000} s after the cluster starts or loses too many nodes`;
  const database = await within(timeoutMs, attaching, why);
  return [database, Math.max(1, timeoutMs - (performance.now() - startMs))];
}

export function timeoutOption(defaultSeconds?: number): Option {
  const option = new Option('-w, --timeout <seconds>', 'how long to wait').argParser(parseDurationMs);
  return defaultSeconds === undefined ? option : option.default(defaultSeconds * 1000, String(defaultSeconds));
}

/** Parses the address here, so that an error names the flag. One that may hold a secret is left to `connect`. */
function checkedGateway(gateway: string): string {
  return /[/@?#]/.test(gateway) ? gateway : formatAddress(parseAddress(gateway, GATEWAY_PORT, '--gateway'));
}

function readAuthorities(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw new MainzError('INVALID', `--ca: ${messageOf(error)}`);
  }
}

/** What `connect` needs, with the files read. */
export function accessOf(flags: GatewayFlags): { gateways: string[]; secret?: string; ca?: Uint8Array } {
  const gateways = flags.gateway.map(checkedGateway);
  const secret = flags.secretFile
    ? readSecretFile(flags.secretFile, '--secret-file')
    : flags.secret || process.env.MAINZ_CLIENT_TOKEN || undefined;
  const ca = flags.ca ? readAuthorities(flags.ca) : undefined;
  return { gateways, secret, ca };
}

type Body<T> = (connection: Connection) => Promise<T>;

/** For administration, which gets in even if a gateway has no room for more clients. */
export function withConnection<T>(flags: GatewayFlags, body: Body<T>): Promise<T> {
  return withConnectionFor('administration', flags, body);
}

/** For work on records, which must leave that room alone. */
export function withClient<T>(flags: GatewayFlags, body: Body<T>, route = false): Promise<T> {
  return withConnectionFor('records', flags, body, route);
}

async function withConnectionFor<T>(
  purpose: 'records' | 'administration',
  flags: GatewayFlags,
  body: Body<T>,
  route = false,
): Promise<T> {
  const { gateways, secret, ca } = accessOf(flags);
  const { connectFor } = await import('../net/client/connect.js');
  const connection = await connectFor(purpose, gateways, { secret, ca, route });
  try {
    return await body(connection);
  } finally {
    await connection.close();
  }
}

/** Bounds a call that takes no timeout of its own. A time of zero would allow no answer, so it gets a short one. */
export async function within<T>(
  timeoutMs: number,
  call: Promise<T>,
  remark = 'the request may still take effect',
): Promise<T> {
  const limitMs = timeoutMs || ANSWER_TIMEOUT_MS;
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise<never>((_, reject) => {
    const message = `no answer within ${limitMs / 1000} s; ${remark}`;
    timer = setTimeout(() => reject(new MainzError('TIMEOUT', message)), limitMs);
  });
  try {
    return await Promise.race([call, late]);
  } finally {
    clearTimeout(timer);
  }
}
