import { type ChildProcess, fork } from 'node:child_process';
import { fromPlainError, MainzError } from '../../api/errors.js';
import type {
  AddressHelperMethod,
  AddressHelperNotice,
  AddressHelperSettings,
  FromAddressHelper,
} from './helper-protocol.js';
import type { AddressHelper } from './helper.js';

type ParametersOf<Method extends AddressHelperMethod> = Parameters<AddressHelper[Method]>;
type ResultOf<Method extends AddressHelperMethod> = Awaited<ReturnType<AddressHelper[Method]>>;
type Waiter = { resolve(result: unknown): void; reject(error: MainzError): void };

/** The coordinator's hold on the address helper's process. */
export class AddressHelperLink {
  /** Resolves when the process has ended, with the error that its callers get. */
  readonly ended: Promise<MainzError>;
  private readonly child: ChildProcess;
  private readonly waiters = new Map<number, Waiter>();
  private readonly early: AddressHelperNotice[] = [];
  private onNotice = (notice: AddressHelperNotice): unknown => this.early.push(notice);
  private lastId = 0;

  constructor(settings: AddressHelperSettings, variables: NodeJS.ProcessEnv) {
    // It is detached so that it outlives a signal to the node's process group.
    this.child = fork(new URL('helper-main.js', import.meta.url), [JSON.stringify(settings)], {
      env: { ...process.env, ...variables },
      execArgv: process.sourceMapsEnabled ? ['--enable-source-maps'] : [],
      detached: true,
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    });
    this.child.on('message', (message: FromAddressHelper) => {
      if (message.kind !== 'reply') {
        this.onNotice(message);
        return;
      }
      const waiter = this.waiters.get(message.id);
      this.waiters.delete(message.id);
      if (message.error === undefined) waiter?.resolve(message.result);
      else waiter?.reject(fromPlainError(message.error));
    });
    this.ended = new Promise((resolve) => {
      const end = (cause: unknown): void => {
        const error = new MainzError('UNAVAILABLE', `the process for addresses and scripts has ended: ${cause}`);
        resolve(error);
        for (const waiter of this.waiters.values()) waiter.reject(error);
        this.waiters.clear();
      };
      this.child.on('error', end).on('exit', (code, signal) => end(signal ?? `exit code ${code}`));
    });
  }

  /** The listener also gets the notices that came before. */
  listen(onNotice: (notice: AddressHelperNotice) => void): void {
    this.onNotice = onNotice;
    for (const notice of this.early.splice(0)) onNotice(notice);
  }

  async call<Method extends AddressHelperMethod>(
    method: Method,
    ...parameters: ParametersOf<Method>
  ): Promise<ResultOf<Method>> {
    if (!this.child.connected) throw await this.ended;
    const result = await new Promise<unknown>((resolve, reject) => {
      this.waiters.set(++this.lastId, { resolve, reject });
      this.child.send({ id: this.lastId, method, parameters }, () => {});
    });
    return result as ResultOf<Method>;
  }

  /** For a call whose only failure is the end of the process, which `ended` reports. */
  tell<Method extends AddressHelperMethod>(method: Method, ...parameters: ParametersOf<Method>): void {
    this.call(method, ...parameters).catch(() => {});
  }

  /** The process removes the addresses as it ends. */
  async close(): Promise<void> {
    if (this.child.connected) this.child.disconnect();
    await this.ended;
  }
}
