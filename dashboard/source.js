const POLL_INTERVAL_MS = 2000;
const ANSWER_TIMEOUT_MS = 5000;
const FRESH_FOR_MS = 5000;

/** One route of the gateway, polled. It keeps the last good answer. */
export class Source {
  data = undefined;
  /** By the browser's calendar. */
  updatedAtMs = undefined;
  /** Why the last request failed, if it did. */
  problem = undefined;
  #url;

  constructor(route) {
    // `fetch` refuses an address with a password in it, which the page's own address may have.
    this.#url = new URL(route, location.origin + location.pathname);
  }

  get isStale() {
    return this.problem !== undefined || Date.now() - this.updatedAtMs > FRESH_FOR_MS;
  }

  /** One request at a time, and none while nobody can see the page. */
  async poll(onChange) {
    for (;;) {
      this.problem = await this.#refresh().catch((error) =>
        error.name === 'TimeoutError'
          ? `The gateway gave no answer in ${ANSWER_TIMEOUT_MS / 1000} s`
          : 'The gateway cannot be reached',
      );
      queueMicrotask(onChange);
      await new Promise((resolve) => setTimeout(resolve, POLL_INTERVAL_MS));
      while (document.hidden) {
        await new Promise((resolve) => document.addEventListener('visibilitychange', resolve, { once: true }));
      }
    }
  }

  /** Resolves with the refusal, if there is one. */
  async #refresh() {
    const response = await fetch(this.#url, { signal: AbortSignal.timeout(ANSWER_TIMEOUT_MS) });
    const body = parseJson(await response.text());
    if (response.status === 401) return 'The gateway refuses the login; reload the page to log in again';
    if (!response.ok) return `The gateway answers ${response.status}${body?.message ? `: ${body.message}` : ''}`;
    if (body === undefined) return 'The answer is not JSON; is a proxy in the way?';
    this.data = body;
    this.updatedAtMs = Date.now();
    return undefined;
  }
}

function parseJson(text) {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
