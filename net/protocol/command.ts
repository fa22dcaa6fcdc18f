import { MainzError } from '../../api/errors.js';
import type { AdminCommand } from '../../api/types.js';

export const COMMAND_BYTES_MAX = 4096;

/** Reads the JSON of a command. The node checks what it says. */
export function parseCommand(bytes: Uint8Array): AdminCommand {
  if (bytes.length > COMMAND_BYTES_MAX) {
    throw new MainzError('TOO_LARGE', `the command is over the limit of ${COMMAND_BYTES_MAX} bytes`);
  }
  try {
    return JSON.parse(new TextDecoder().decode(bytes)) as AdminCommand;
  } catch {
    throw new MainzError('INVALID', 'a command is JSON, such as {"action":"recover"}');
  }
}
