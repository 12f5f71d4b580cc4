import type { Random } from '../../../base/clock';
import { FsError } from '../../../base/errors';
import type { Identity } from '../../../base/files/attributes';
import { issuedNumber, substituteNumber } from '../../../base/files/inode-number';
import { hash32 } from '../../../base/hash';
import type { Path } from '../../../base/path';
import { NO_HOME } from '../paths';

/** About 400 MiB. */
const MAX_PATHS = 2_000_000;

/** The identity that a side derives from a file's path. It takes another number if the first `isTaken`. */
export function identityOfPath(path: Path, isTaken: (ino: number) => boolean = () => false): Identity {
  return { ino: substituteNumber(NO_HOME, path, isTaken), generation: hash32(path) };
}

/** Where a counter starts, so that its values differ from those that it gave before a restart. */
export function randomSerial(random: Random): number {
  return Buffer.from(random.bytes(6)).readUIntLE(0, 6);
}

/** The inode numbers that a side makes up, each for one file. */
export class SideNumbers {
  private readonly byPath = new Map<Path, Identity>();
  private readonly given = new Set<number>();

  /** @param isInOverlay Whether a file that the side has changed goes by the number. */
  constructor(
    private serial: number,
    private readonly isInOverlay: (ino: number) => boolean,
  ) {}

  /** For a file in the stores that the side has not changed. @throws EOVERFLOW */
  ofPath(path: Path): Identity {
    const known = this.byPath.get(path);
    if (known && !this.isInOverlay(known.ino)) return known;
    if (this.given.size >= MAX_PATHS)
      throw new FsError('EOVERFLOW', `a side numbers at most ${MAX_PATHS} directories and hard links`);
    const identity = identityOfPath(path, (ino) => this.given.has(ino) || this.isInOverlay(ino));
    this.byPath.set(path, identity);
    this.given.add(identity.ino);
    return identity;
  }

  ofNewFile(): Identity {
    for (;;) {
      const ino = issuedNumber(NO_HOME, this.serial++);
      if (!this.isInOverlay(ino)) return { ino, generation: 0 };
    }
  }
}
