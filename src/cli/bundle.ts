// Runs the bundle, which holds all modules in one file, from the bytecode that V8 made of it at the installation.
import { isAscii } from 'node:buffer';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Script } from 'node:vm';

const FOLDER = join(__dirname, '../bundle');
const BUNDLE = join(FOLDER, 'fedfs.js');
/** V8 refuses a cache of another version or of other flags, but cannot tell all of Node's releases apart. */
const CODE_CACHE = join(FOLDER, `${process.version}-${process.arch}.cache`);

function compile(cachedData?: Buffer): Script {
  const source = readFileSync(BUNDLE);
  // Latin-1 needs no decoding, and its text stays outside the heap.
  return new Script(source.toString(isAscii(source) ? 'latin1' : 'utf8'), { filename: BUNDLE, cachedData });
}

export function compileBundle(): Script {
  let cachedData;
  try {
    cachedData = readFileSync(CODE_CACHE);
  } catch {
    // Another Node has installed it. The start only takes longer.
  }
  return compile(cachedData);
}

export function runBundle(): void {
  (compileBundle().runInThisContext() as (load: NodeJS.Require, folder: string) => void)(require, FOLDER);
}

export function writeCodeCache(): void {
  const { setFlagsFromString } = require('node:v8') as typeof import('node:v8');
  // V8 would otherwise leave each function until its first call.
  setFlagsFromString('--no-lazy');
  const script = compile();
  setFlagsFromString('--lazy');
  writeFileSync(CODE_CACHE, script.createCachedData());
}
