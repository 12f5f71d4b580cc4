import { join } from 'node:path';
import { codeOf, messageOf, SetupError } from '../errors';
import { packageFile } from '../installation';

const NEEDS = {
  sys: 'make, python3 and a C++ compiler',
  fuse: 'make, python3 and a C++ compiler',
  verbs: 'a C++ compiler, libibverbs-dev and librdmacm-dev',
};

/**
 * Loads a compiled addon, from `FEDFS_ADDON_DIR` if that is set.
 * @throws SetupError if it was not built or does not load.
 */
export function loadAddon(name: keyof typeof NEEDS): unknown {
  const folder = process.env.FEDFS_ADDON_DIR ?? packageFile('build/Release');
  try {
    return require(join(folder, `${name}.node`));
  } catch (error) {
    const isMissing = (error as { code?: string }).code === 'MODULE_NOT_FOUND' || codeOf(error) === 'ENOENT';
    const cause = isMissing ? 'is not built' : `does not load (${messageOf(error)})`;
    throw new SetupError(`The ${name} addon ${cause}; install ${NEEDS[name]}, then run "npm rebuild fedfs".`);
  }
}
