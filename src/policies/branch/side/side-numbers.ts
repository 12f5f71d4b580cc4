import type { Identity } from '../../../base/files/attributes';
import { FsError } from '../../../base/errors';
import { hash32 } from '../../../base/hash';
import { issuedNumber, substituteNumber } from '../../../base/files/inode-number';
import type { Path } from '../../../base/path';
import { NO_HOME } from '../paths';

/** About 400 MiB. */
const MAX_PATHS = 2_000_000;

/** What a side calls a file that goes by its path, unless another has that number. */
export function identityOfPath(path: Path, isTaken: (ino: number) => boolean = () => false): Identity {
  return { ino: substituteNumber(NO_HOME, path, isTaken), generation: hash32(path) };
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
    if (this.given.size >= MAX_PATHS) {
      throw new FsError('EOVERFLOW', `a side numbers at most ${MAX_PATHS} directories and hard links`);
    }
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
