import { execFileSync } from 'node:child_process';
import { makeScratch, writeTree } from '../../test/support/cluster.mjs';

/** A tree that every contender gets as the same tar file. */
export class Archive {
  #file;

  /** @param finish A shell script, which runs in the tree before that is packed. */
  constructor(tree, finish = '') {
    const scratch = makeScratch();
    [this.source, this.#file] = [`${scratch}/tree`, `${scratch}/tree.tar`];
    writeTree(this.source, tree);
    execFileSync('sh', ['-ec', `${finish}\ntar -cf ../tree.tar -C .. tree`], { cwd: this.source });
  }

  /** Through the first mount. @returns the seconds that it took. */
  async unpackOn(contender) {
    return (await contender.time(['tar', '-xf', this.#file, '-C', contender.mounts[0]])).seconds;
  }
}

/** Where the tree of an archive is seen from a mount or a store. */
export const treeIn = (folder) => `${folder}/tree`;
