import { BlockList, isIPv6, SocketAddress } from 'node:net';
import { MainzError } from '../api/errors.js';

export interface Address {
  host: string;
  port: number;
}

export const PEER_PORT = 4379;
export const GATEWAY_PORT = 4380;

/** Reads `host`, `host:port`, `[v6]`, `[v6]:port` or a bare IPv6 address. `option` names the source in the error. */
export function parseAddress(text: string, defaultPort: number, option: string): Address {
  const trimmed = text.trim().toLowerCase();
  const match = /^(?:\[([^\]]+)\]|([a-z0-9_][a-z0-9_.-]*))(?::(\d{1,5}))?$/.exec(
    isIPv6(trimmed) ? `[${trimmed}]` : trimmed,
  );
  const port = match?.[3] === undefined ? defaultPort : Number(match[3]);
  if (match === null || port > 65535 || (match[1] === undefined ? /^\d+$/.test(match[2]) : !isIPv6(match[1]))) {
    throw new MainzError('INVALID', `${option}: ${JSON.stringify(text)} is not an address; write host:port`);
  }
  const host = match[2] ?? (match[1].includes('%') ? match[1] : canonicalIpv6(match[1]));
  return { host, port };
}

function canonicalIpv6(address: string): string {
  return new SocketAddress({ address, family: 'ipv6' }).address;
}

export function formatAddress({ host, port }: Address): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

const loopback = new BlockList();
loopback.addSubnet('127.0.0.0', 8);
loopback.addAddress('::1', 'ipv6');

export function isLoopback(ip: string): boolean {
  return loopback.check(ip, isIPv6(ip) ? 'ipv6' : 'ipv4');
}

export function isWildcard(host: string): boolean {
  return host === '0.0.0.0' || host === '::';
}

/** A port cannot be opened. It carries the option that gave the address, for the command line to name its source. */
export class ListenError extends MainzError {
  constructor(
    readonly option: 'listen' | 'serve',
    message: string,
  ) {
    super('UNAVAILABLE', message);
  }
}

/** One line for a failed `listen`, such as a busy port. */
export function listenError(what: 'gateway' | 'peer port', address: Address, error: NodeJS.ErrnoException): MainzError {
  const causes: Record<string, string> = {
    EADDRINUSE: 'the port is in use',
    EADDRNOTAVAIL: 'this host has no such address',
    EACCES: 'permission denied',
    ENOTFOUND: 'the host name is unknown',
  };
  const cause = causes[error.code ?? ''] ?? error.message;
  const option = what === 'gateway' ? 'serve' : 'listen';
  return new ListenError(option, `cannot open the ${what} at ${formatAddress(address)}: ${cause}`);
}
