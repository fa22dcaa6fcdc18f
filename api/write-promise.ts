function ignore(): void {}

/** A write's promise. It notes whether the caller took an interest, so that an ignored failure is reported later. */
export class WritePromise extends Promise<undefined> {
  observed = false;

  /** Keeps a failure from becoming an unhandled rejection, without counting as interest. */
  hush(): void {
    const { observed } = this;
    this.catch(ignore);
    this.observed = observed;
  }

  /** One that settles as `outcome` does. */
  static following(outcome: Promise<unknown>): WritePromise {
    if (outcome instanceof WritePromise) return outcome;
    const promise: WritePromise = new WritePromise((resolve, reject) => {
      outcome.then(resolve as () => void, (error: unknown) => {
        promise.hush();
        reject(error);
      });
    });
    return promise;
  }
}

// Both `await` and `then` ask for it. With this answer they go on as for any promise, and make no further ones.
Object.defineProperty(WritePromise.prototype, 'constructor', {
  get(this: WritePromise) {
    this.observed = true;
    return Promise;
  },
});
