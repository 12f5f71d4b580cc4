import assert from 'node:assert/strict';
import fc from 'fast-check';
import { InodeTable } from '#dist/frontends/fuse/cache/inode-table.js';

const directory = (ino) => ({ ino, generation: 1, mode: 0o40755, nlink: 2 });
const file = (ino, nlink = 1, generation = 1) => ({ ino, generation, mode: 0o100644, nlink });

function lookUp(inodes, parent, name, attributes) {
  const { inode } = inodes.bind(parent, name, attributes);
  inode.lookups++;
  return inode;
}

describe('the table of inodes', () => {
  it('gives hard links one id, and a later file with the same number another', () => {
    const inodes = new InodeTable(directory(2));
    const first = lookUp(inodes, inodes.root, 'one', file(3, 2));
    assert.equal(lookUp(inodes, inodes.root, 'two', file(3, 2)), first);
    assert.notEqual(lookUp(inodes, inodes.root, 'two', file(3, 1, 2)).id, first.id);
    assert.equal(inodes.pathOf(first), '/one');
  });

  it('takes a directory out of one that turns out to be in it', () => {
    const inodes = new InodeTable(directory(2));
    const outer = lookUp(inodes, inodes.root, 'outer', directory(3));
    const inner = lookUp(inodes, outer, 'inner', directory(4));
    inodes.bind(inner, 'outer', directory(3));
    assert.deepEqual([inodes.pathOf(inner), inner.lastPath], [undefined, '/outer/inner']);
    inodes.bind(inodes.root, 'top', directory(4));
    assert.equal(inodes.pathOf(outer), '/top/outer');
  });

  it('keeps what the kernel holds at its path, and nothing once that is forgotten', () => {
    const step = fc.record({ at: fc.nat(), name: fc.constantFrom('x', 'y', 'z'), ino: fc.nat(7), kind: fc.nat(4) });
    const property = fc.property(fc.array(step, { maxLength: 60, size: 'max' }), (steps) => {
      const inodes = new InodeTable(directory(100));
      const held = [];
      for (const { at, name, ino, kind } of steps) {
        const directories = [inodes.root, ...held.filter(({ type }) => type === 'directory')];
        const parent = directories[at % directories.length];
        if (kind === 0) inodes.remove(parent.children?.get(name));
        else if (kind === 1) for (const { id } of held.splice(at % held.length, 1)) inodes.forget(id, 1);
        else {
          try {
            held.push(lookUp(inodes, parent, name, ino < 4 ? directory(ino) : file(ino, ino - 3)));
          } catch (error) {
            assert.equal(error.code, 'ENOENT');
          }
        }
        for (const inode of held) {
          assert.equal(inodes.get(inode.id), inode);
          if (inodes.pathOf(inode)) assert.equal(inodes.at(inodes.pathOf(inode)), inode);
        }
      }
      for (const { id } of held) inodes.forget(id, 1);
      assert.equal(inodes.size, 1);
    });
    fc.assert(property, { seed: 7, numRuns: 500 });
  });
});
