import { FsError, hasCode, stalePath } from '../../base/errors';
import { type Attributes, type FileType, typeOf } from '../../base/files/attributes';
import { cookieOf } from '../../base/files/cookie';
import { byCookie } from '../../base/name-sets/name-index';
import { type Name, nameOf, namesOf, parentOf, type Path, ROOT } from '../../base/path';
import type { Context } from '../../cluster/context';
import { enterEpoch } from '../../cluster/epochs';
import type { Message, ReplyOf } from '../../net/rpc/message';
import type { Binding } from '../../net/rpc/messages/fields';
import { toHolder } from '../../net/rpc/messages/holder';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import { toHomeNames } from '../../net/rpc/messages/home-names';
import { type DirectoryDescription, toManager } from '../../net/rpc/messages/manager';
import type { NodeId } from '../../net/rpc/rpc';
import type { DirectoryTable } from './directory-table';
import { ABSENT, type BoundPage, type DirectoryToken, MAX_CACHED_NAMES } from './directory-token';
import type { Progress } from './retry';

/** A directory up to this size is fetched whole at its first miss; a larger one after a miss for every 64 names. */
const SMALL_DIRECTORY_NAMES = 1024;
const NAMES_PER_MISS = 64;

type Answer = ReplyOf<typeof toHolder.lookup>;
type LeasedDescription = DirectoryDescription & { untilMs: number };

const DIRECTORY: Binding = { type: 'directory', homes: [], collides: false };

/** Finds out what names stand for. Where a directory is not there, its calls fail with ESTALEPATH. */
export class Resolver {
  constructor(
    private readonly context: Pick<Context, 'rpc' | 'membership' | 'counters'>,
    private readonly table: DirectoryTable,
  ) {
    context.rpc.handle(toHolder.lookup, async ({ epoch, path }, { progress }) => {
      if (path === ROOT) throw new FsError('EINVAL');
      await enterEpoch(context.membership, epoch);
      return this.find(path, false, false, progress);
    });
  }

  /**
   * Looks up a name that no exclusive token covers: in the table, at the file's manager, or at its parent's, which may
   * have to merge the directory first.
   * @param doubted A home did not have what the last answer said, so no cache is believed.
   */
  async bindingOf(path: Path, doubted: boolean, progress: Progress): Promise<Binding | undefined> {
    if (path === ROOT) return DIRECTORY;
    const { binding, source } = await this.find(path, doubted, true, progress);
    this.context.counters.lookups[source]++;
    // A directory's binding names homes only if all are lost. It counts as a miss, which `LostNodeGuard` explains.
    return binding?.type === 'directory' && binding.homes.length > 0 ? undefined : binding;
  }

  /** @throws ENOENT or ENOTDIR, for the first part of `path` that is no directory. */
  async checkDirectory(path: Path, progress: Progress): Promise<void> {
    // A check costs a request for each missing level above it, so going up level by level would be quadratic.
    const names = namesOf(path);
    let [found, missing] = [0, names.length + 1];
    for (let depth = names.length; depth > found;) {
      if (await this.isDirectoryThere(`/${names.slice(0, depth).join('/')}` as Path, progress)) found = depth;
      else missing = depth;
      depth = missing === names.length ? missing - 1 : (found + missing) >> 1;
    }
  }

  /** @returns false if its parent is not. @throws ENOENT or ENOTDIR if only its last part is no directory. */
  private async isDirectoryThere(path: Path, progress: Progress): Promise<boolean> {
    try {
      const hinted = await this.typeOf(path, false, progress);
      const type = hinted === 'directory' ? await this.typeOf(path, true, progress) : hinted;
      if (type !== 'directory') throw new FsError(type === undefined ? 'ENOENT' : 'ENOTDIR');
      return true;
    } catch (error) {
      if (hasCode(error, 'ESTALEPATH')) return false;
      throw error;
    }
  }

  /** The attributes and homes of a directory that no ancestor's exclusive token covers. */
  async describe(directory: Path, progress?: Progress): Promise<LeasedDescription> {
    await this.table.prepare(directory, undefined, false, progress);
    const token = this.table.held(directory);
    const described = token?.description
      ? { untilMs: token.untilMs, ...token.description }
      : await this.fetchDescription(directory, progress);
    if (!described.lacksHolder) return described;
    const own = await this.ownAttributes(directory);
    if (!own || typeOf(own.mode) !== 'directory') throw stalePath();
    const attributes = withOwnPart(described, own);
    if (attributes) return { ...described, attributes };
    const merged = await this.fetchDescription(directory, progress, own);
    return { ...merged, attributes: (merged.lacksHolder ? withOwnPart(merged, own) : undefined) ?? merged.attributes };
  }

  /** All the homes of a directory that no ancestor's token covers. */
  async homesOf(directory: Path, progress: Progress): Promise<readonly NodeId[]> {
    const { homes, hasMoreHomes } = await this.describe(directory, progress);
    if (!hasMoreHomes) return homes;
    return (await askManager(this.context, directory, toManager.describe, { allHomes: true }, progress)).description
      .homes;
  }

  async page(directory: Path, after: number, verify: boolean, progress?: Progress): Promise<BoundPage> {
    const { table } = this;
    if (!table.exclusiveTokenFor(directory, undefined)) await table.prepare(directory, undefined, false, progress);
    const own =
      table.exclusiveTokenFor(directory, undefined) &&
      (await table.usingExclusiveToken(() => this.ownListing(directory)));
    const whole = own ?? (verify ? undefined : table.held(directory)?.listing);
    if (!whole) return this.fetchPage(directory, after, verify, progress);
    return after === 0 ? whole : { entries: whole.entries.filter(({ cookie }) => cookie > after), isLast: true };
  }

  async typeOf(path: Path, doubted: boolean, progress?: Progress): Promise<FileType | undefined> {
    const { table } = this;
    const [directory, name] = [parentOf(path), nameOf(path)];
    if (!table.exclusiveTokenFor(directory, name)) await table.prepare(directory, name, false, progress);
    if (!table.exclusiveTokenFor(directory, name)) return (await this.bindingOf(path, doubted, progress))?.type;
    const attributes = await table.usingExclusiveToken(() => this.ownAttributes(path));
    return attributes && typeOf(attributes.mode);
  }

  /** From this node's own store. */
  async ownAttributes(path: Path): Promise<Attributes | undefined> {
    const { rpc } = this.context;
    return (await rpc.call(rpc.self, toHomeFiles.stat, { path, wantsToken: false })).attributes;
  }

  private async find(path: Path, doubted: boolean, mayRelay: boolean, progress: Progress): Promise<Answer> {
    const { table } = this;
    const [directory, name] = [parentOf(path), nameOf(path)];
    const cached = (): Pick<Answer, 'binding'> | undefined => {
      const token = table.held(directory);
      const known = token?.isExclusiveFor(name) === false ? token.get(name) : undefined;
      return known === undefined ? undefined : { binding: known === ABSENT ? undefined : known };
    };
    if (doubted) table.held(directory)?.forget([name]);
    const hit = cached();
    if (hit) return { binding: hit.binding, source: 'table' };

    await table.prepare(directory, name, false, progress);
    const token = table.held(directory);
    const source = token?.isJustMerged ? 'dirmerge' : 'parent';
    if (token) {
      token.isJustMerged = false;
      const renewed = cached();
      if (renewed) return { source, ...renewed };
      if (!doubted) await this.fetchListingIfDue(token, progress);
      const listed = cached();
      if (listed) return { source, ...listed };
    }
    return this.ask(path, doubted, mayRelay && !doubted, source, progress);
  }

  private async ask(path: Path, doubted: boolean, mayRelay: boolean, source: Answer['source'], progress: Progress) {
    const { rpc, membership } = this.context;
    const { view } = membership;
    const [directory, name] = [parentOf(path), nameOf(path)];
    const token = this.table.held(directory);
    const generation = token?.generation ?? 0;
    let answer: Answer;
    // In a large directory each name is asked of the node that it hashes to, which spreads the load. That is safe while
    // no name has changed, since all holders of the directory's token then agree.
    const isSpread = token?.kind === 'shared' && token.isQuiet && (token.nameCount ?? 0) > SMALL_DIRECTORY_NAMES;
    const relay = mayRelay && isSpread ? view.managerOf(path) : rpc.self;
    if (relay !== rpc.self && relay !== view.managerOf(directory)) {
      answer = await rpc.call(relay, toHolder.lookup, { epoch: view.epoch, path }, progress);
      if (answer.source === 'table') answer = { ...answer, source: 'manager' };
    } else {
      const reply = await askManager(this.context, directory, toManager.lookup, { name, doubted }, progress);
      this.table.noteContention(directory, reply.isContended);
      if (token) token.nameCount = reply.nameCount;
      answer = { binding: reply.binding, source: reply.merged ? 'dirmerge' : source };
    }
    if (token && this.table.mayCache(token, generation)) {
      token.set(name, answer.binding ?? ABSENT);
      this.table.account(token);
    }
    return answer;
  }

  private async fetchListingIfDue(token: DirectoryToken, progress: Progress): Promise<void> {
    const size = token.nameCount ?? Infinity;
    const isSmall = size <= SMALL_DIRECTORY_NAMES;
    // Once for each token, and never for an exclusive one, which a listing would end.
    if (token.kind !== 'shared' || size >= MAX_CACHED_NAMES || token.listedUpTo === Infinity) return;
    if (++token.misses < (isSmall ? 1 : size / NAMES_PER_MISS)) return;
    token.misses = -Infinity;
    const fetchAll = async () => {
      for (let after = -1; token.listedUpTo > after && token.listedUpTo < Infinity;) {
        await this.fetchPage(token.directory, (after = token.listedUpTo), false, progress);
      }
    };
    // Failures are ignored, since the lookup that follows reports them.
    const fetched = fetchAll().catch(() => undefined);
    if (isSmall) await fetched;
  }

  private async fetchPage(directory: Path, after: number, verify: boolean, progress?: Progress): Promise<BoundPage> {
    const token = this.table.held(directory);
    const generation = token?.generation ?? 0;
    const page = await askManager(this.context, directory, toManager.list, { after, verify }, progress);
    const isCacheable = !page.isProvisional && (token?.nameCount ?? 0) < MAX_CACHED_NAMES;
    if (token && isCacheable && this.table.mayCache(token, generation)) {
      token.setPage(after, page);
      this.table.account(token);
    }
    return page;
  }

  /** `undefined` for a large directory, which its manager pages. */
  private async ownListing(directory: Path): Promise<BoundPage | undefined> {
    const { rpc, membership } = this.context;
    const { epoch } = membership.view;
    const request = { epoch, directory, stamp: 0, evenIfLarge: false, wantsSummary: false };
    const { local, content, names, types } = await rpc.call(rpc.self, toHomeNames.readDirectory, request);
    if (!local) throw new FsError((await this.ownAttributes(directory)) ? 'ENOTDIR' : 'ENOENT');
    if (content === 'unreadable') throw new FsError('EACCES');
    if (content === 'large') return undefined;
    const homes = [rpc.self];
    const entryOf = (name: Name, index: number) => {
      const binding = { type: types[index] ?? 'file', homes, collides: false };
      return { name, cookie: cookieOf(name), binding };
    };
    return { entries: names.map(entryOf).sort(byCookie), isLast: true };
  }

  private async fetchDescription(directory: Path, progress: Progress, ownPart?: Attributes) {
    const token = this.table.held(directory);
    const generation = token?.generation ?? 0;
    const fields = { allHomes: false, ownPart };
    const { description } = await askManager(this.context, directory, toManager.describe, fields, progress);
    if (!token || !this.table.mayCache(token, generation)) return { untilMs: -Infinity, ...description };
    token.description = description;
    // The manager has let the changes that were under way end first.
    token.isQuiet = true;
    return { untilMs: token.untilMs, ...description };
  }
}

/** Sends a request about a directory to its manager in the present view. */
export function askManager<Request extends { epoch: number; directory: Path }, Reply>(
  { rpc, membership: { view } }: Pick<Context, 'rpc' | 'membership'>,
  directory: Path,
  message: Message<Request, Reply>,
  fields: Omit<Request, 'epoch' | 'directory'>,
  progress?: Progress,
): Promise<Reply> {
  return rpc.call(view.managerOf(directory), message, { epoch: view.epoch, directory, ...fields } as Request, progress);
}

/**
 * A directory as the holder of its exclusive token sees it.
 * @returns `undefined` if the holder's changes would not show in the times, which the manager must then move.
 */
function withOwnPart(description: DirectoryDescription, own: Attributes): Attributes | undefined {
  const { attributes, homes, holderTimes, subdirectoriesElsewhere } = description;
  if (homes.length === 1 && !description.hasMoreHomes) return own;
  const merged = (time: 'mtimeNs' | 'ctimeNs') => {
    if (own[time] === holderTimes?.[time]) return attributes[time];
    return holderTimes && own[time] > attributes[time] && own[time] <= own.ctimeNs ? own[time] : undefined;
  };
  const [mtimeNs, ctimeNs] = [merged('mtimeNs'), merged('ctimeNs')];
  if (mtimeNs === undefined || ctimeNs === undefined) return undefined;
  return {
    ...attributes,
    nlink: own.nlink < 2 || attributes.nlink < 2 ? 1 : own.nlink + subdirectoriesElsewhere,
    version: (attributes.version + (own.version % 2 ** 52)) % 2 ** 52,
    mtimeNs,
    ctimeNs,
  };
}
