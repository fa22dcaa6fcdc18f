/** How a node's copies of the persistent databases stand. It is reported whenever it changes. */
export interface CopiesReport {
  /** Why they lack commits that other members have, or null. A node that is behind is not ready. */
  behind: string | null;
  /** For the status, such as why persistent calls are refused. */
  warnings: string[];
}

export interface ReportEnvironment {
  reportCopies(report: CopiesReport): void;
  log(level: 'info' | 'warn', message: string): void;
}

const WARNINGS_MAX = 16;

/** Keeps the report, and logs what is new in it. */
export class Standing {
  behind: string | null = null;
  private isStuck = false;
  private refusal: string | undefined = undefined;
  /** Of data that may be lost. They stay until the node is restarted. */
  private warnings: string[] = [];
  private reported = '';

  constructor(private readonly env: ReportEnvironment) {}

  log(level: 'info' | 'warn', message: string): void {
    this.env.log(level, message);
  }

  setBehind(reason: string | null, isStuck = this.isStuck && reason !== null): void {
    // The figures in the reason change with each try.
    if (isStuck && !this.isStuck) this.log('warn', reason ?? '');
    else if ((reason === null) !== (this.behind === null))
      this.log('info', reason ?? 'its persistent databases have caught up');
    this.behind = reason;
    this.isStuck = isStuck;
    this.report();
  }

  setRefusal(refusal: string | undefined): void {
    if (refusal !== undefined && refusal !== this.refusal) this.log('warn', refusal);
    this.refusal = refusal;
    this.report();
  }

  warn(warning: string): void {
    if (this.warnings.includes(warning)) return;
    this.log('warn', warning);
    this.warnings = [...this.warnings.slice(1 - WARNINGS_MAX), warning];
    this.report();
  }

  private report(): void {
    const warnings = this.refusal === undefined ? this.warnings : [this.refusal, ...this.warnings];
    const report = { behind: this.behind, warnings };
    if (JSON.stringify(report) === this.reported) return;
    this.reported = JSON.stringify(report);
    this.env.reportCopies(report);
  }
}
