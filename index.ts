export type * from './api/embedded-types.js';
export { type ErrorCode, MainzError } from './api/errors.js';
export type * from './api/group-types.js';
export type * from './api/observation-types.js';
export type * from './api/record-functions.js';
export type * from './api/types.js';
export { connect, type ConnectOptions } from './net/client/connect.js';
export { connectThread } from './workers/embedded-connection.js';
export { startNode } from './workers/start-node.js';
