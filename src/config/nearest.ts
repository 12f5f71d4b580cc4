/** The one of `known` that `word` was most likely meant to be. One that starts the other, as in `directory`, is close. */
export function nearest(word: string, known: readonly string[]): string {
  // Only a mistake needs it, so a start does not load it.
  const { distance } = require('fastest-levenshtein') as typeof import('fastest-levenshtein');
  const typed = word.slice(0, 64).toLowerCase();
  const distances = known.map((candidate) => {
    const wanted = candidate.toLowerCase();
    return Math.min(distance(typed, wanted), typed.startsWith(wanted) || wanted.startsWith(typed) ? 2.5 : Infinity);
  });
  return known[distances.indexOf(Math.min(...distances))] ?? word;
}
