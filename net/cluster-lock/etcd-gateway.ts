import { lookup, type LookupAddress } from 'node:dns';
import { Agent as HttpAgent, type IncomingMessage, request as httpRequest } from 'node:http';
import { Agent as HttpsAgent, request as httpsRequest } from 'node:https';
import { isIP, type LookupFunction } from 'node:net';
import { messageOf } from '../../api/errors.js';
import { type Address, formatAddress } from '../address.js';

/** How long a member has to itself before the next is asked too. */
const HEAD_START_MS = 250;
const ANSWER_BYTES_MAX = 64 << 10;
const NO_GATEWAY =
  'it has no JSON gateway (HTTP 404). Run etcd 3.4 or later with --enable-grpc-gateway, ' +
  'or with "enable-grpc-gateway: true" in its --config-file';

/** One member of etcd. It keeps its connection and its last addresses, so it needs a name server only once. */
class Member {
  readonly origin: string;
  private readonly agent: HttpAgent;
  private addresses: LookupAddress[] = [];
  private lookingUp: Promise<Error | null> | undefined = undefined;

  constructor(
    private readonly address: Address,
    private readonly isTls: boolean,
  ) {
    this.origin = `${isTls ? 'https' : 'http'}://${formatAddress(address)}`;
    this.agent = new (isTls ? HttpsAgent : HttpAgent)({ keepAlive: true, lookup: this.lookUpForSocket });
    if (isIP(address.host) === 0) void this.lookUp();
  }

  get silence(): string {
    const awaitsName = this.lookingUp !== undefined && this.addresses.length === 0;
    return awaitsName ? 'the lookup of its name has not ended' : 'it did not answer in time';
  }

  /** One at a time, since a lookup cannot be ended and keeps a thread of the pool. */
  private lookUp(): Promise<Error | null> {
    this.lookingUp ??= new Promise((resolve) => {
      lookup(this.address.host, { all: true }, (error, addresses) => {
        if (error === null) this.addresses = addresses;
        this.lookingUp = undefined;
        resolve(error);
      });
    });
    return this.lookingUp;
  }

  private readonly lookUpForSocket: LookupFunction = (_host, { all }, callback) => {
    const lookingUp = this.lookUp();
    void (this.addresses.length === 0 ? lookingUp : Promise.resolve(null)).then((error) => {
      if (error !== null) callback(error, []);
      else if (all === true) callback(null, this.addresses);
      else callback(null, this.addresses[0].address, this.addresses[0].family);
    });
  };

  async post(path: string, body: string, signal: AbortSignal): Promise<unknown> {
    const { host, port } = this.address;
    const options = { host, port, path: `/v3/${path}`, method: 'POST', agent: this.agent, signal };
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      (this.isTls ? httpsRequest : httpRequest)(options, resolve).on('error', reject).end(body);
    });
    let text = '';
    for await (const chunk of response.setEncoding('utf8')) {
      text += chunk as string;
      if (text.length > ANSWER_BYTES_MAX) throw new Error("its answer is too long to be etcd's");
    }
    return parseAnswer(response.statusCode, text);
  }

  close(): void {
    this.agent.destroy();
  }
}

function parseAnswer(status: number | undefined, text: string): unknown {
  let answer: { error?: { message?: string } | string; message?: string; header?: object; result?: object } | undefined;
  try {
    answer = JSON.parse(text) ?? undefined;
  } catch {
    // The status says more than the parser would.
  }
  if (status === 200 && (answer?.header !== undefined || answer?.result !== undefined)) return answer;
  const message = answer?.message ?? (typeof answer?.error === 'string' ? answer.error : answer?.error?.message);
  if (typeof message === 'string') throw new Error(message.slice(0, 200));
  if (status === 404) throw new Error(NO_GATEWAY);
  throw new Error(`its answer is not etcd's: HTTP ${status}, ${JSON.stringify(text.trim().slice(0, 80))}`);
}

/** A failure to reach any of several addresses has no message of its own. */
function causeOf(error: unknown): string {
  return error instanceof AggregateError ? error.errors.map(messageOf).join(', ') : messageOf(error);
}

/** etcd's JSON gateway, on whichever member answers first. */
export class EtcdGateway {
  private readonly members: Member[];
  private preferred = 0;

  constructor(
    addresses: readonly Address[],
    isTls: boolean,
    private readonly timeoutMs: number,
    /** A member has failed, though another has answered. */
    private readonly onMemberFailed: (trouble: string) => void,
  ) {
    this.members = addresses.map((address) => new Member(address, isTls));
  }

  /**
   * Asks one member after the other, round and round, without giving up on the earlier ones: a request that an election
   * has overtaken hangs, while a new one is answered. So a request may take effect more than once, or late.
   */
  call<Answer>(path: string, request: object): Promise<Answer> {
    const { members, preferred } = this;
    const body = JSON.stringify(request);
    const failures = new Map<Member, string>();
    const attempts = new Set<AbortController>();
    let [started, hasEnded] = [0, false];
    return new Promise((resolve, reject) => {
      const end = (): void => {
        hasEnded = true;
        clearInterval(pacer);
        clearTimeout(deadline);
        for (const attempt of attempts) attempt.abort();
      };
      const giveUp = (): void => {
        const troubles = members.map((member) => `${member.origin}: ${failures.get(member) ?? member.silence}`);
        end();
        reject(new Error(troubles.join('; ')));
      };
      const askNext = async (): Promise<void> => {
        const index = (preferred + started++) % members.length;
        const attempt = new AbortController();
        attempts.add(attempt);
        try {
          const answer = await members[index].post(path, body, attempt.signal).finally(() => attempts.delete(attempt));
          if (hasEnded) return;
          end();
          this.preferred = index;
          for (const [{ origin }, why] of failures) this.onMemberFailed(`${origin}: ${why}`);
          resolve(answer as Answer);
        } catch (error) {
          if (hasEnded) return;
          failures.set(members[index], causeOf(error));
          if (started < members.length) void askNext();
          else if (attempts.size === 0) giveUp();
        }
      };
      const pacer = setInterval(askNext, Math.min(HEAD_START_MS, this.timeoutMs / members.length));
      const deadline = setTimeout(giveUp, this.timeoutMs);
      void askNext();
    });
  }

  close(): void {
    for (const member of this.members) member.close();
  }
}
