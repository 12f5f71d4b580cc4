import { Pacer, systemClock } from '../../base/clock';
import { hasCode, ignoring } from '../../base/errors';
import { type Bytes, join, type Path } from '../../base/path';
import { allPages, visitTree } from '../../base/walk';
import { allFinished } from '../../base/tasks';
import { inStep } from './errors';
import { rmdir } from './names';
import { find } from './resolve';
import type { Tree } from './tree';

const UNLINKS_IN_FLIGHT = 32;

/** `rm -r` of a directory. What another program removes meanwhile is no error. */
export async function removeTree(fileSystem: Tree, bytes: Bytes): Promise<void> {
  const pacer = new Pacer(systemClock);

  const unlink = (path: Path) => fileSystem.unlink(path).catch(ignoring('ENOENT')).catch(inStep('unlink', path));

  /** Removes the files, and yields each subdirectory for the walk to remove. */
  async function* empty(directory: Path): AsyncGenerator<Path> {
    const list = (after: number) =>
      fileSystem.list(directory, after).catch(ignoring('ENOENT')).catch(inStep('scandir', directory));
    for await (const { entries } of allPages(list)) {
      const files: Path[] = [];
      for (const { name, type } of entries) {
        if (type === 'directory') yield join(directory, name);
        else files.push(join(directory, name));
      }
      do {
        if (pacer.isDue()) await pacer.rest();
        await allFinished(files.splice(0, UNLINKS_IN_FLIGHT).map(unlink));
      } while (files.length > 0);
    }
  }

  async function* remove(directory: Path): AsyncGenerator<Path> {
    const removeEmpty = () => fileSystem.rmdir(directory).catch(ignoring('ENOENT'));
    try {
      // In this order, an empty directory goes even if it cannot be listed.
      if (await removeEmpty().then(() => true, ignoring('ENOTEMPTY'))) return;
      yield* empty(directory);
      await removeEmpty();
    } catch (error) {
      inStep('rmdir', directory)(error);
    }
  }

  try {
    await rmdir(fileSystem, bytes);
  } catch (error) {
    // ENOTDIR is `link/`, which Node leaves alone.
    if (hasCode(error, 'ENOENT', 'ENOTDIR')) return;
    if (!hasCode(error, 'ENOTEMPTY')) throw error;
    const { path: top } = await find(fileSystem, bytes, false);
    await visitTree(top, (directory) => (directory === top ? empty(top) : remove(directory)));
    await rmdir(fileSystem, bytes).catch(ignoring('ENOENT'));
  }
}
