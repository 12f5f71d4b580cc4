// Real file systems of each kind, mounted under a scratch folder that `removeScratch` clears.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { writeTree } from '../support/cluster.mjs';
import { hasProgram, isRoot, need } from '../support/needs.mjs';

export const run = (program, ...args) => execFileSync(program, args, { stdio: 'pipe', encoding: 'utf8' });

export function needDisks(context) {
  need(context, isRoot && fs.existsSync('/dev/loop-control'), 'root and loop devices');
  for (const program of ['mkfs.ext4', 'mkfs.xfs', 'mkfs.btrfs']) need(context, hasProgram(program), program);
}

function onImage(point, megabytes, ...mkfs) {
  const image = `${point}.img`;
  run('truncate', '-s', `${megabytes}M`, image);
  run(...mkfs, image);
  fs.mkdirSync(point, { recursive: true });
  run('mount', '-o', 'loop', image, point);
}

function tmpfs(point) {
  fs.mkdirSync(point, { recursive: true });
  run('mount', '-t', 'tmpfs', 'tmpfs', point);
}

const ext4 = (point, ...options) => onImage(point, 32, 'mkfs.ext4', '-q', ...options);

const filled =
  (mount) =>
  (point, tree = {}) => (mount(point), writeTree(point, tree));

/** `tree` goes into the lower layer. */
function overlay(point, tree, { isOneDisk, options }) {
  const [top, bottom] = [`${point}.top`, isOneDisk ? `${point}.top` : `${point}.bottom`];
  ext4(top);
  if (!isOneDisk) tmpfs(bottom);
  writeTree(`${bottom}/lower`, tree);
  // A copy made in the tick of its original's birth would have the same birth time.
  run('sleep', '0.02');
  for (const folder of [`${top}/upper`, `${top}/work`, point]) fs.mkdirSync(folder, { recursive: true });
  const layers = `lowerdir=${bottom}/lower,upperdir=${top}/upper,workdir=${top}/work`;
  run('mount', '-t', 'overlay', '-o', `${layers},${options}`, 'overlay', point);
}

/** Each mounts a new file system on `point`, with `tree` in it. */
export const DISKS = {
  ext4: filled(ext4),
  'ext4 without birth times': filled((point) => ext4(point, '-I', '128')),
  XFS: filled((point) => onImage(point, 320, 'mkfs.xfs', '-q')),
  Btrfs: filled((point) => onImage(point, 128, 'mkfs.btrfs', '-q')),
  tmpfs: filled(tmpfs),
  overlayfs: (point, tree = {}) => overlay(point, tree, { isOneDisk: true, options: 'xino=off' }),
  'overlayfs of two disks': (point, tree = {}) => overlay(point, tree, { options: 'xino=off' }),
  'overlayfs with xino': (point, tree = {}) => overlay(point, tree, { options: 'xino=on' }),
};

/** A sparse ext4 of 2^28 inodes, in which `writeAs` chooses a new file's number. */
export function vastExt4(point) {
  const image = `${point}.img`;
  run('truncate', '-s', '256G', image);
  run(
    'mkfs.ext4',
    '-q',
    '-i',
    '1024',
    '-O',
    '^has_journal,^resize_inode,sparse_super2',
    '-E',
    'lazy_itable_init=1',
    image,
  );
  fs.mkdirSync(point);
  run('mount', '-o', 'loop,noinit_itable', image, point);
  const device = path.basename(run('findmnt', '-no', 'SOURCE', point).trim());
  return {
    writeAs(ino, name, text) {
      fs.writeFileSync(`/sys/fs/ext4/${device}/inode_goal`, String(ino));
      fs.writeFileSync(`${point}/${name}`, text);
      assert.equal(fs.statSync(`${point}/${name}`).ino, ino);
    },
  };
}

/** Has the kernel forget the inodes that nothing holds. */
export function evictInodes(point) {
  run('mount', '-o', 'remount', '--options-mode', 'ignore', point);
}
