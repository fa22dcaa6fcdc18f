/**
 * Transactions take turns by a volatile lock in this database, on the name of their own. Nodes grant these locks past
 * their limits, so that volatile records never hold up a commit or a backup.
 */
export const TURNS_DATABASE = 'mainz:transactions';
