import { distance } from 'fastest-levenshtein';

/** Letter case and separators do not tell names apart. */
export function lettersOf(name: string): string {
  return name.toLowerCase().replace(/[-_\s]/g, '');
}

const sorted = (letters: string): string => [...letters].sort().join('');

/** The name that `word` is, but for a slip of the fingers. */
export function misspeltName(word: string, names: readonly string[]): string | undefined {
  const letters = lettersOf(word);
  let [best, editsMax]: [string | undefined, number] = [undefined, Math.min(3, Math.floor(letters.length / 3))];
  for (const name of names) {
    const other = lettersOf(name);
    if (Math.abs(other.length - letters.length) > editsMax) continue;
    // Swapped letters are one slip.
    const edits = Math.min(distance(letters, other), sorted(letters) === sorted(other) ? 1 : Infinity);
    if (edits <= editsMax) [best, editsMax] = [name, edits - 1];
  }
  return best;
}

/** As `misspeltName`, or else a name that has a part more or less than `word`. */
export function similarName(word: string, names: readonly string[]): string | undefined {
  const letters = lettersOf(word);
  const overlaps = (other: string): boolean => other.includes(letters) || letters.startsWith(other);
  return misspeltName(word, names) ?? names.find((name) => letters.length > 3 && overlaps(lettersOf(name)));
}
