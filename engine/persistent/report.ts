/** How a node's copies of the persistent databases stand. It is reported whenever it changes. */
export interface CopiesReport {
  /** Why they lack commits that other members have, or null. A node that is behind is not ready. */
  behind: string | null;
  /** For the status, such as why persistent calls are refused. */
  warnings: string[];
}
