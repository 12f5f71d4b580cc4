import { orElse } from '../../base/awaitable';
import { FsError, ignoring } from '../../base/errors';
import { type AttributeChanges, type Attributes, type Identity, isSameFile } from '../../base/files/attributes';
import type { Path } from '../../base/path';
import { toHomeCopies } from '../../net/rpc/messages/home-copies';
import type { Rpc } from '../../net/rpc/rpc';
import type { AttributeOperations } from '../names/attribute-operations';
import type { FileLocator } from '../names/file-locator';
import type { Lookups } from '../names/lookups';
import { type FileLocation, primaryOf, type Router } from '../names/router';
import type { OpenResult } from './open-result';

/** Uniting the files of a name can give the open one a conflict name, which must be dealt with in its turn. */
const MAX_ROUNDS = 8;

/** Changes, through an open file, a file whose name is on several nodes. Opening it has left all of them as they were. */
export class CollidingFiles {
  constructor(
    private readonly rpc: Rpc,
    private readonly router: Router,
    private readonly locator: FileLocator,
    private readonly lookups: Lookups,
    private readonly attributes: AttributeOperations,
  ) {}

  /** Adds to `opening` what its file must do before it changes. */
  extend(opening: OpenResult, { path, homes }: FileLocation): OpenResult {
    return {
      changeCopies: (changes) => this.changeCopies(path, opening.attributes, changes),
      openedAt: { path, homes },
      beforeWriting: opening.access === 'read' ? undefined : () => this.uniteCopies(path, opening.attributes),
      ...opening,
    };
  }

  /** By path, since a change through the handle would reach one copy only, and could alter which one keeps the name. */
  private async changeCopies(path: Path, file: Identity, changes: AttributeChanges): Promise<Attributes | undefined> {
    const now = await this.locator.locate(file, path, false);
    if (now === undefined) return undefined;
    const found = await orElse(this.lookups.stat(now), ignoring('ENOENT', 'ENOTDIR'));
    return isSameFile(found, file) ? this.attributes.setAttributes(now, changes) : undefined;
  }

  /** Before the first write: makes the other files of its present name its copies, or conflicts. */
  private async uniteCopies(path: Path, file: Identity): Promise<void> {
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const now = await this.locator.locate(file, path, false);
      if (now === undefined) return;
      const prepare = async (location: FileLocation) => {
        if (!isSameFile(await this.lookups.requireAt(now, location), file)) return false;
        const request = { path: location.path };
        await this.rpc.call(primaryOf(location), toHomeCopies.prepareToWrite, request, location.progress);
        return true;
      };
      if (await this.router.at(now, 'relocate', prepare).catch(ignoring('ENOENT', 'ENOTDIR'))) return;
    }
    throw new FsError('EBUSY', "the nodes' files of this name keep changing");
  }
}
