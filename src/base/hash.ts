import assert from 'node:assert';
import type { XXHashAPI } from 'xxhash-wasm' with { 'resolution-mode': 'import' };

let hasher: XXHashAPI | undefined;

/** Call once before any hash is taken. */
export async function loadHashes(): Promise<void> {
  // The package has a CommonJS build, but types for its ES module alone.
  hasher ??= await (require('xxhash-wasm') as () => Promise<XXHashAPI>)();
}

export function hash32(text: string, seed = 0): number {
  assert(hasher, 'loadHashes comes first');
  return hasher.h32(text, seed) >>> 0;
}

/** As many bits as a number holds exactly. */
export function hash53(text: string): number {
  assert(hasher, 'loadHashes comes first');
  return Number(hasher.h64(text) >> 11n);
}
