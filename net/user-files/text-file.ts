import { readFileSync } from 'node:fs';
import { MainzError, messageOf } from '../../api/errors.js';

export interface Line {
  /** Without the blanks around it. */
  text: string;
  /** Names the file and the line. */
  mistake(problem: string, cure: string): MainzError;
  where: string;
}

export function decodeText(bytes: Buffer): string {
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return new TextDecoder('utf-16be').decode(bytes);
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return new TextDecoder('utf-16le').decode(bytes);
  // Without a mark, UTF-16 shows by the zero in its first character.
  if (bytes.length > 1 && (bytes[0] === 0) !== (bytes[1] === 0))
    return new TextDecoder(bytes[0] === 0 ? 'utf-16be' : 'utf-16le').decode(bytes);
  return new TextDecoder().decode(bytes);
}

/** The lines that are not blank, whatever the encoding and the line ends. Undefined if there is no such file. */
export function readLines(path: string): Line[] | undefined {
  let bytes: Buffer;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
    throw new MainzError('INVALID', `${path} cannot be read: ${messageOf(error)}`);
  }
  return linesOf(decodeText(bytes), path);
}

export function linesOf(content: string, source: string): Line[] {
  return content.split(/\r\n|\r|\n/).flatMap((raw, index) => {
    const where = `${source}, line ${index + 1}`;
    const mistake = (problem: string, cure: string): MainzError =>
      new MainzError('INVALID', `${where}: ${problem}; ${cure}`);
    return raw.trim() === '' ? [] : [{ text: raw.trim(), where, mistake }];
  });
}

/** Without comments, and with a line that ends in a backslash joined to the next. */
export function settingLines(lines: Line[]): Line[] {
  const joined: Line[] = [];
  for (const line of lines) {
    const last = joined.at(-1);
    if (last?.text.endsWith('\\')) last.text = `${last.text.slice(0, -1).trimEnd()} ${line.text}`;
    else if (!/^[#;]/.test(line.text)) joined.push({ ...line });
  }
  return joined;
}
