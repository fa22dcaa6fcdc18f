// Preloaded into a daemon and its threads, so that the gateway finds no uWebSockets.js.
import Module from 'node:module';

const { require } = Module.prototype;
Module.prototype.require = function (name) {
  if (/uWebSockets|uws-js/.test(name)) throw new Error(`${name} is hidden`);
  return require.call(this, name);
};
