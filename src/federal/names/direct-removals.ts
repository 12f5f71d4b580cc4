import { LRUCache } from 'lru-cache';
import { asNoAnswer, hasCode } from '../../base/errors';
import type { Identity } from '../../base/files/attributes';
import { checkExpected, type Expectations } from '../../base/files/expected';
import { type Name, nameOf, parentOf, type Path } from '../../base/path';
import { WorkUnderWay } from '../../base/tasks';
import type { Context } from '../../cluster/context';
import type { DirectoryStat, ReadToken } from '../../net/rpc/messages/fields';
import { toHomeNames } from '../../net/rpc/messages/home-names';
import { toManager } from '../../net/rpc/messages/manager';
import { MAX_REMOVALS, removalTokens } from '../../net/rpc/messages/removals';
import { CLIENT, type NodeId } from '../../net/rpc/rpc';
import type { DirectoryTable } from './directory-table';
import type { DirectoryToken } from './directory-token';
import { askManager } from './asking';
import type { Retrier } from './retrier';
import type { Progress } from './retry';

/** A token is asked for after this many removals through the manager, and has paid once as many were made under it. */
const REMOVALS_TO_ASK = 3;
/** After one that was refused or has not paid. */
const REMOVALS_TO_ASK_AGAIN = 256;
const MAX_DIRECTORIES = 256;

/** What has been removed under one removal token. */
class RemovalToken {
  /** The directory's, once the token has been granted. */
  identity: Identity | undefined;
  acquiring: Promise<void> | undefined;
  isEnded = false;
  /** No removal has failed, so the manager can go by `homes`. */
  isCertain = true;
  count = 0;
  readonly homes = new Map<NodeId, { home: NodeId; removed: Name[]; parent: DirectoryStat | undefined }>();
  readonly work = new WorkUnderWay();

  constructor(
    readonly id: number,
    readonly directory: Path,
  ) {}

  note(home: NodeId, name: Name, parent: DirectoryStat | undefined): void {
    const part = this.homes.get(home) ?? { home, removed: [], parent };
    this.homes.set(home, part);
    part.removed.push(name);
    // Replies may overtake each other.
    if (parent && parent.diskCtimeNs >= (part.parent?.diskCtimeNs ?? 0n)) part.parent = parent;
  }
}

interface Removal {
  readonly operation: number;
  readonly expected: Expectations;
  readonly readToken: ReadToken | undefined;
  readonly progress: Progress;
}

/** Has the home remove the file. @returns `undefined` if it has not, and the manager has to be asked. */
export type DirectRemoval = (removal: Removal) => Promise<true | undefined>;

/** Removes other nodes' files with one round trip each, where a program removes many in one directory. */
export class DirectRemovals {
  private readonly byDirectory = new Map<Path, RemovalToken>();
  /** Those whose last removals are under way. A recall that is sent again must wait for these too. */
  private readonly recalled = new Set<RemovalToken>();
  /** By directory, how many more removals go through the manager before a token is asked for. */
  private readonly countdowns = new LRUCache<Path, number>({ max: MAX_DIRECTORIES });
  /** For a directory that has no countdown yet. While tokens pay, as in `rm -r`, the next is asked for at once. */
  private firstCountdown = REMOVALS_TO_ASK;

  constructor(
    private readonly context: Pick<Context, 'rpc' | 'membership'>,
    private readonly table: DirectoryTable,
    private readonly retrier: Retrier,
  ) {
    context.rpc.handle(removalTokens.recall, async ({ tokenId }) => {
      const token = [...this.byDirectory.values(), ...this.recalled].find(({ id }) => id === tokenId);
      if (!token) return {};
      if (!token.isEnded) this.end(token);
      this.recalled.add(token);
      await token.work.finished();
      this.recalled.delete(token);
      return { homes: token.isCertain ? [...token.homes.values()] : undefined };
    });
    context.membership.onView(() => this.byDirectory.forEach((token) => this.end(token)));
  }

  /** Call before a file is removed. It gets a token if that is due, and never fails. */
  prepare(path: Path, progress: Progress): Promise<void> | undefined {
    const directory = parentOf(path);
    const held = this.byDirectory.get(directory);
    if (held) return held.acquiring;
    const isDue = (this.countdowns.get(directory) ?? this.firstCountdown) === 0;
    const names = isDue ? this.table.held(directory) : undefined;
    if (names?.ranges) return names.areRangesInTheWay ? this.giveUpRanges(names, progress) : undefined;
    if (!isDue || this.byDirectory.size === MAX_DIRECTORIES || !this.gainsFromToken(path)) return undefined;
    const token = new RemovalToken(this.retrier.newOperation(), directory);
    this.byDirectory.set(directory, token);
    return (token.acquiring = this.acquire(token, progress));
  }

  /** Call when the manager has removed a file. */
  noteRemoved(path: Path): void {
    const directory = parentOf(path);
    this.countdowns.set(directory, Math.max(0, (this.countdowns.get(directory) ?? this.firstCountdown) - 1));
  }

  /** Call while the name is still cached. @returns `undefined` if no token covers it. */
  routeTo(path: Path): DirectRemoval | undefined {
    const token = this.byDirectory.get(parentOf(path));
    const home = token?.identity && token.count < MAX_REMOVALS ? this.homeOf(path) : undefined;
    if (!token || home === undefined) return undefined;
    token.count++;
    return (removal) =>
      token.isEnded ? Promise.resolve(undefined) : token.work.run(() => this.remove(token, home, path, removal));
  }

  private async remove(token: RemovalToken, home: NodeId, path: Path, removal: Removal): ReturnType<DirectRemoval> {
    const { operation, readToken, progress } = removal;
    if (removal.expected) checkExpected(removal.expected, token.directory, token.identity);
    const expected = removal.expected?.filter((each) => each.path !== token.directory);
    const { epoch } = this.context.membership.view;
    const request = { epoch, operation, isFromManager: true, path, isDirectory: false, expected, readToken };
    try {
      const { parent } = await this.retrier.sendChange(home, toHomeNames.remove, request, progress);
      token.note(home, nameOf(path), parent);
      return true;
    } catch (error) {
      token.isCertain = false;
      // Another program has changed the store.
      if (hasCode(error, 'ENOENT', 'ENOTDIR', 'EISDIR')) return undefined;
      throw error;
    }
  }

  private async acquire(token: RemovalToken, progress: Progress): Promise<void> {
    const { id: tokenId, directory } = token;
    const asked = askManager(this.context, directory, removalTokens.acquire, { tokenId }, progress);
    token.identity = (await asked.catch(asNoAnswer))?.identity;
    token.acquiring = undefined;
    if (!token.identity && !token.isEnded) this.end(token);
  }

  /** No removal token is given beside a range. A listing ends this node's too, unless other writers are at work. */
  private async giveUpRanges(names: DirectoryToken, progress: Progress): Promise<void> {
    const { directory } = names;
    names.hasGivenUpRanges = true;
    await askManager(this.context, directory, toManager.list, { after: 0, verify: false }, progress).catch(asNoAnswer);
    // The listing that the next lookups fetch would end a token.
    this.countdowns.set(directory, REMOVALS_TO_ASK);
  }

  private end(token: RemovalToken): void {
    token.isEnded = true;
    this.byDirectory.delete(token.directory);
    const hasPaid = token.count >= REMOVALS_TO_ASK;
    this.countdowns.set(token.directory, hasPaid ? 1 : REMOVALS_TO_ASK_AGAIN);
    this.firstCountdown = hasPaid ? 0 : REMOVALS_TO_ASK;
  }

  /** A removal takes only one round trip anyway if its manager is at either end, and a node's own file is for a range. */
  private gainsFromToken(path: Path): boolean {
    const { rpc, membership } = this.context;
    const [home, manager] = [this.homeOf(path), membership.view.managerOf(parentOf(path))];
    return rpc.self !== CLIENT && home !== undefined && home !== manager && manager !== rpc.self && home !== rpc.self;
  }

  /** `undefined` unless the name is known to be that of one file on one node. */
  private homeOf(path: Path): NodeId | undefined {
    const binding = this.table.held(parentOf(path))?.get(nameOf(path));
    const isPlain = typeof binding === 'object' && binding.type !== 'directory' && !binding.collides;
    return isPlain && binding.homes.length === 1 ? binding.homes[0] : undefined;
  }
}
