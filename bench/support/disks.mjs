// File systems in images. They are mounted in the suite's namespaces, and go with those.
import { execFileSync } from 'node:child_process';
import os from 'node:os';
import { makeScratch, Program } from '../../test/support/cluster.mjs';
import { compile } from './peer.mjs';

/** With direct I/O, so that what is dropped from the page cache is not still there as part of the image. */
const MOUNT_IMAGE = `
  mkfs.ext4 -q -O "$3" -E nodiscard,lazy_journal_init "$1"
  mount -o loop,noinit_itable "$2" "$4"
  losetup --direct-io=on "$(findmnt -no SOURCE "$4")"`;

function makeImage() {
  const folder = makeScratch();
  execFileSync('truncate', ['-s', '16G', `${folder}/image`]);
  return folder;
}

/** @param through Where the loop device finds the image that lies in `folder`. */
function mountImage(folder, through, features) {
  const top = makeScratch();
  execFileSync('sh', ['-ec', MOUNT_IMAGE, 'sh', `${folder}/image`, `${through}/image`, features, top]);
  return top;
}

/**
 * Runs `work` with this process's scratch directories on a new file system, where there are loop devices. That is
 * removed at once, whereas a disk that discards freed blocks is slow to remove many files.
 */
export async function onOwnDisk(work) {
  const [folder, before] = [makeImage(), os.tmpdir()];
  try {
    process.env.TMPDIR = mountImage(folder, folder, '^has_journal');
  } catch {
    console.error('The files go to the disk itself, since no image could be mounted.');
  }
  try {
    return await work();
  } finally {
    process.env.TMPDIR = before;
  }
}

/**
 * An ext4 at `top`. While `setSlow(true)` holds, its device serves one request at a time, of any size, and each in the
 * same time. A limit on a control group would leave out what the kernel's own threads write, such as the journal.
 */
export async function makeSlowDisk(operationsPerSecond) {
  const [folder, through] = [makeImage(), makeScratch()];
  const program = compile(new URL('fuse-floor.c', import.meta.url));
  const server = new Program(program, [folder, through, String(operationsPerSecond)], { detached: true });
  await server.printed(/ready/);
  return {
    top: mountImage(folder, through, 'has_journal'),
    setSlow: (isSlow) => server.child.kill(isSlow ? 'SIGUSR1' : 'SIGUSR2'),
  };
}
