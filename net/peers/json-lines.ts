import type { Socket } from 'node:net';

/** The hello, which anyone who reaches a port without a secret may send. */
const FIRST_LINE_CHARACTERS_MAX = 16 * 1024;
const LINE_CHARACTERS_MAX = 2 * 1024 * 1024;
/** Past this, lines are dropped. The cluster protocol repeats whatever matters. */
const UNSENT_BYTES_MAX = 4 * 1024 * 1024;

/** Coordinators exchange a few messages a second, so they use JSON, which a later minor version can add fields to. */
export function writeLine(socket: Socket, message: unknown): void {
  if (socket.writable && socket.writableLength < UNSENT_BYTES_MAX) socket.write(`${JSON.stringify(message)}\n`);
}

/** A line that is too long, or that `decode` throws for, closes the connection. */
export function readLines(
  socket: Socket,
  onLine: (message: unknown) => void,
  decode: (line: string) => unknown = JSON.parse,
): void {
  let rest = '';
  let charactersMax = FIRST_LINE_CHARACTERS_MAX;
  socket.setEncoding('utf8');
  socket.on('data', (text: string) => {
    const lines = text.split('\n');
    lines[0] = rest + lines[0];
    rest = lines.pop() as string;
    for (const line of lines) {
      if (socket.destroyed || line.length > charactersMax) {
        socket.destroy();
        return;
      }
      charactersMax = LINE_CHARACTERS_MAX;
      let message: unknown;
      try {
        message = decode(line);
      } catch {
        socket.destroy();
        return;
      }
      onLine(message);
    }
    if (rest.length > charactersMax) socket.destroy();
  });
  socket.resume();
}
