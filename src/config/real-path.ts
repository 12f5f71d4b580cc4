import { readlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { orUndefined } from '../base/errors';

const MAX_LINKS = 40;

/**
 * An absolute path with its symbolic links resolved, as far as it exists. Unlike `fs.realpath` it never asks for
 * attributes, which on a mount point would wait for a server that may be frozen, or be this very thread.
 */
export function realPathOf(path: string): string {
  const pending = path.split('/').reverse();
  let resolved = '/';
  let linkCount = 0;
  for (let name = pending.pop(); name !== undefined; name = pending.pop()) {
    const next = join(resolved, name);
    const target = linkCount < MAX_LINKS ? orUndefined(() => readlinkSync(next)) : undefined;
    if (target === undefined) {
      resolved = next;
    } else {
      linkCount++;
      if (target.startsWith('/')) resolved = '/';
      pending.push(...target.split('/').reverse());
    }
  }
  return resolved;
}

/** An absolute path, then each directory above it. */
export function pathAndAncestors(path: string): string[] {
  return path === '/' ? [path] : [path, ...pathAndAncestors(dirname(path))];
}
