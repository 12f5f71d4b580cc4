import { statfsSync } from 'node:fs';
import { procPath } from './portable-system';

/**
 * On `memory` a store to a mapping may never move a file's times. On `overlay` a mapping holds only the file in the
 * layer, so a lease misses it. On `other` there may be other hosts, or a server, of whose changes the kernel knows nothing.
 */
export type DiskKind = 'disk' | 'memory' | 'overlay' | 'other';

const KINDS_BY_MAGIC = new Map<number, DiskKind>([
  [0xef53, 'disk'], // ext2, ext3 and ext4
  [0x58465342, 'disk'], // XFS
  [0x9123683e, 'disk'], // Btrfs
  [0xf2f52010, 'disk'], // F2FS
  [0x2fc12fc1, 'disk'], // ZFS
  [0xca451a4e, 'disk'], // bcachefs
  [0x73717368, 'disk'], // SquashFS
  [0xe0f5e1e2, 'disk'], // EROFS
  [0x01021994, 'memory'], // tmpfs
  [0x858458f6, 'memory'], // ramfs
  [0x794c7630, 'overlay'],
]);

export function diskKindOf(fd: number): DiskKind {
  return KINDS_BY_MAGIC.get(statfsSync(procPath(fd)).type >>> 0) ?? 'other';
}
