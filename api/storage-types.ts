/** A node's data directory. */
export interface StorageStatus {
  /** The room that is left on its file system. */
  freeBytes: number;
  /** The persistent databases, with the size of each one's file. */
  databases: { name: string; sizeBytes: number }[];
}
