import { NodeProcess } from '../support/node-process.js';

/** A process on a test host that makes and accepts plain TCP connections. */
export class TcpHost extends NodeProcess {
  constructor(t, prefix) {
    super(t, undefined, prefix);
  }

  /** Accepts connections at every address, and leaves them alone. */
  listen(port) {
    return this.run(async (_, port) => {
      const server = (await import('node:net')).createServer((socket) => socket.on('error', () => {}));
      await new Promise((resolve) => server.listen(port, resolve));
    }, port);
  }

  /** Opens a connection that never sends. Its `ending()` gives the error that has ended it, if any has. */
  async idle(host, port) {
    const localPort = await this.run(
      async ({ kept }, options) => {
        const socket = (await import('node:net')).connect(options);
        await (await import('node:events')).once(socket, 'connect');
        const { localPort } = socket;
        socket
          .on('error', ({ code }) => {
            kept[localPort] = code;
          })
          .on('end', () => {
            kept[localPort] = 'closed';
          });
        return localPort;
      },
      { host, port },
    );
    return { localPort, ending: () => this.run(({ kept }, key) => kept[key], localPort) };
  }

  /** The calendar time at which the address first accepts a connection. */
  answeredAtMs(host, port) {
    return this.run(
      async (_, options) => {
        const [{ connect }, { once }] = [await import('node:net'), await import('node:events')];
        for (let attempt = 0; attempt < 600; attempt++) {
          const socket = connect(options);
          const isOpen = await once(socket, 'connect', { signal: AbortSignal.timeout(50) }).catch(() => false);
          socket.on('error', () => {}).destroy();
          if (isOpen) return Date.now();
          await new Promise((resolve) => setTimeout(resolve, 10));
        }
        throw new Error(`${options.host} does not answer`);
      },
      { host, port },
    );
  }
}
