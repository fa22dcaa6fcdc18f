import type { GroupChange } from './group-types.js';

/** Groups belong to no database, but travel like the operations of one. The key is the group's name. */
export const GROUPS_DATABASE = 'mainz:groups';
export const GROUP_NAME_BYTES_MAX = 255;
export const MEMBER_DATA_BYTES_MAX = 1024;

export interface PlainMember {
  id: string;
  node: number;
  /** In base64. */
  data: string;
}

export interface PlainChange {
  kind: GroupChange['kind'];
  member: PlainMember;
  /** With a member's own join: those that were there before it. */
  elders?: PlainMember[];
}
