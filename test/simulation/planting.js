/** Replaces members until the test ends. The test runner's own mocks take a stack trace of each call, which is too slow. */
export function planterFor(t) {
  const replace = (object, name, descriptor) => {
    const real = Object.getOwnPropertyDescriptor(object, name);
    if (real === undefined) throw new Error(`there is no ${name} to replace`);
    Object.defineProperty(object, name, { ...descriptor, configurable: true });
    t.after(() => Object.defineProperty(object, name, real));
  };
  return {
    method: (object, name, value) => replace(object, name, { value }),
    getter: (object, name, get) => replace(object, name, { get }),
  };
}
