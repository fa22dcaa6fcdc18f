export type { Oplock } from '../../engine/files/requests.js';
export { Access, Share } from '../../engine/files/rules.js';
export { FileLockError, type FileRefusal } from './file-channel.js';
export type { FileId } from './file-id.js';
export { type FileLocks, type FileLocksOptions, type OpenInfo, type OpenOptions, openFileLocks } from './file-locks.js';
export type { BreakHandler, OpenFile, RangeLockOptions } from './open-file.js';
