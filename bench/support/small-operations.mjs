import { directoryManagedBy } from './federation.mjs';
import { microsecondsEach } from './timing.mjs';

export const SMALL = Buffer.alloc(4096, 'FedFS');

export const OPERATIONS = {
  create: async (fs, path) => (await fs.open(`${path}.empty`, 'wx')).close(),
  mkdir: (fs, path) => fs.mkdir(`${path}.d`),
  'write 4 KiB': (fs, path) => fs.writeFile(path, SMALL),
  stat: (fs, path) => fs.stat(path),
  'read 4 KiB': (fs, path) => fs.readFile(path),
  unlink: (fs, path) => fs.unlink(path),
};

/** @returns by operation, samples of the microseconds a call. */
export async function timeOperations(fs, directory, count, operations = OPERATIONS) {
  const figures = {};
  for (const [name, operate] of Object.entries(operations)) {
    figures[name] = await microsecondsEach(count, (index) => operate(fs, `${directory}/${index}`));
  }
  return figures;
}

/** A contender for `takeTurns`. Node b manages its directories. */
export const through = (federation, count) => async (turn) =>
  timeOperations(federation.fs, await directoryManagedBy(federation, 'b', `/small-${turn}`), count);
