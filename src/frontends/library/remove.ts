import { Pacer, systemClock } from '../../base/clock';
import { hasCode, ignoring } from '../../base/errors';
import { type Bytes, join, type Path } from '../../base/path';
import { inStep } from './errors';
import { rmdir } from './names';
import { find } from './resolve';
import type { Tree } from './tree';

const UNLINKS_IN_FLIGHT = 32;

/** `rm -r` of a directory. What another program removes meanwhile is no error. */
export async function removeTree(fileSystem: Tree, bytes: Bytes): Promise<void> {
  const pacer = new Pacer(systemClock);

  const unlinkAll = async (paths: Path[]) => {
    const unlinks = paths.map((path) =>
      fileSystem.unlink(path).catch(ignoring('ENOENT')).catch(inStep('unlink', path)),
    );
    // Nothing may still be going once the failure is reported.
    await Promise.allSettled(unlinks);
    await Promise.all(unlinks);
  };

  const empty = async (directory: Path, after = 0): Promise<void> => {
    const page = await fileSystem.list(directory, after).catch(ignoring('ENOENT')).catch(inStep('scandir', directory));
    const files: Path[] = [];
    for (const { name, type } of page?.entries ?? []) {
      if (type === 'directory') await remove(join(directory, name));
      else files.push(join(directory, name));
    }
    do {
      if (pacer.isDue()) await pacer.rest();
      await unlinkAll(files.splice(0, UNLINKS_IN_FLIGHT));
    } while (files.length > 0);
    // Not awaited here, which would keep every page in memory until the last.
    if (page?.isLast === false) return empty(directory, page.entries.at(-1)?.cookie);
  };

  const remove = async (directory: Path) => {
    const removeEmpty = () => fileSystem.rmdir(directory).catch(ignoring('ENOENT'));
    // In this order, an empty directory goes even if it cannot be listed.
    await removeEmpty()
      .catch(async (error: unknown) => {
        if (!hasCode(error, 'ENOTEMPTY')) throw error;
        await empty(directory);
        await removeEmpty();
      })
      .catch(inStep('rmdir', directory));
  };

  try {
    await rmdir(fileSystem, bytes);
  } catch (error) {
    // ENOTDIR is `link/`, which Node leaves alone.
    if (hasCode(error, 'ENOENT', 'ENOTDIR')) return;
    if (!hasCode(error, 'ENOTEMPTY')) throw error;
    await empty((await find(fileSystem, bytes, false)).path);
    await rmdir(fileSystem, bytes).catch(ignoring('ENOENT'));
  }
}
