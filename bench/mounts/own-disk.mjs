import { spawnSync } from 'node:child_process';
import { makeScratch } from '../../test/support/cluster.mjs';

/** With direct I/O, so that what is dropped from the page cache is not still there as part of the image. */
const MAKE_DISK = `
  truncate -s 16G "$1/image"
  mkfs.ext4 -q -O ^has_journal -E nodiscard "$1/image"
  mkdir "$1/disk"
  mount -o loop,noinit_itable "$1/image" "$1/disk"
  losetup --direct-io=on "$(findmnt -no SOURCE "$1/disk")"`;

/**
 * Moves this process's scratch directories to a new file system in an image, where there are loop devices. That is
 * removed at once, whereas a disk that discards freed blocks takes a minute over 100,000 files.
 */
export function useOwnDisk() {
  const folder = makeScratch();
  const { status, stderr } = spawnSync('sh', ['-ec', MAKE_DISK, 'sh', folder], { encoding: 'utf8' });
  if (status === 0) process.env.TMPDIR = `${folder}/disk`;
  else console.error(`The files go to the disk itself, since no image could be mounted: ${stderr.trim()}`);
}
