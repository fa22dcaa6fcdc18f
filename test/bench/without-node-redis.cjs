// Preloaded into every thread, it hides the package `redis`, as in an installation without development dependencies.
const Module = module.constructor;

const resolve = Module._resolveFilename;
Module._resolveFilename = function (request, ...rest) {
  if (/^(@?redis)(\/|$)/.test(request)) throw Object.assign(new Error(`no ${request}`), { code: 'MODULE_NOT_FOUND' });
  return resolve.call(this, request, ...rest);
};
