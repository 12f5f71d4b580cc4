// Runs the bundle, which holds all modules in one file, from the bytecode that V8 made of it at the installation.
import { isAscii } from 'node:buffer';
import { createHash, randomUUID } from 'node:crypto';
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Script } from 'node:vm';

const FOLDER = join(__dirname, '../bundle');
const BUNDLE = join(FOLDER, 'fedfs.js');

/**
 * V8 refuses a cache of another version or of other flags. But it cannot tell all of Node's releases apart, and knows a
 * source only by its length: it would run the old code after a patch, or an upgrade that was copied over this one.
 */
function codeCacheOf(source: Buffer): string {
  return join(FOLDER, `${process.version}-${process.arch}-${createHash('sha1').update(source).digest('hex')}.cache`);
}

function compile(source: Buffer, cachedData?: Buffer): Script {
  // Latin-1 needs no decoding, and its text stays outside the heap.
  return new Script(source.toString(isAscii(source) ? 'latin1' : 'utf8'), { filename: BUNDLE, cachedData });
}

export function compileBundle(): Script {
  const source = readFileSync(BUNDLE);
  let cachedData;
  try {
    cachedData = readFileSync(codeCacheOf(source));
  } catch {
    // Another Node has installed it, or the bundle has changed since. The start only takes longer.
  }
  return compile(source, cachedData);
}

export function runBundle(): void {
  (compileBundle().runInThisContext() as (load: NodeJS.Require, folder: string) => void)(require, FOLDER);
}

export function writeCodeCache(): void {
  const { setFlagsFromString } = require('node:v8') as typeof import('node:v8');
  const source = readFileSync(BUNDLE);
  // V8 would otherwise leave each function until its first call.
  setFlagsFromString('--no-lazy');
  const script = compile(source);
  setFlagsFromString('--lazy');
  // V8 crashes on a cache with a gap, which a second writer or a power failure could leave in one that is written in place.
  const part = join(FOLDER, `part-${randomUUID()}.cache`);
  writeFileSync(part, script.createCachedData(), { flush: true });
  renameSync(part, codeCacheOf(source));
}
