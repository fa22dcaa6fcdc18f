import type { HttpReply } from './transport.js';

const FILES = new Map<string, HttpReply>();

export function dashboardReply(path: string): HttpReply | undefined {
  return FILES.get(path);
}
