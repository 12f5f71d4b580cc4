import { andThen, type Awaitable, trying } from '../../base/awaitable';
import { FsError, hasCode } from '../../base/errors';
import { type FileType, typeOf } from '../../base/files/attributes';
import { cookieOf } from '../../base/files/cookie';
import { byCookie } from '../../base/name-sets/name-index';
import { onlyName } from '../../base/name-sets/name-ranges';
import { type Name, nameOf, namesOf, parentOf, type Path, ROOT } from '../../base/path';
import type { Context } from '../../cluster/context';
import { enterEpoch } from '../../cluster/epochs';
import { CONTENDED_MS } from '../../cluster/timing';
import type { ReplyOf } from '../../net/rpc/message';
import type { Binding } from '../../net/rpc/messages/fields';
import { toHolder } from '../../net/rpc/messages/holder';
import { toHomeNames } from '../../net/rpc/messages/home-names';
import { toManager } from '../../net/rpc/messages/manager';
import { askManager, ownAttributes } from './asking';
import { DirectoryDescriber } from './directory-describer';
import type { DirectoryTable } from './directory-table';
import { ABSENT, type BoundPage, type Claim, type DirectoryToken, MAX_CACHED_NAMES } from './directory-token';
import type { Progress } from './retry';

/** A directory up to this size is fetched whole at its first miss; a larger one after a miss for every 64 names. */
const SMALL_DIRECTORY_NAMES = 1024;
const NAMES_PER_MISS = 64;
/** After this many names in a row have turned out to be other nodes', changes go straight to the manager for a while. */
const MAX_REFUSALS = 2;
/** A node that has needed a range of its own for so many of its files in a row is likely to go on with the others. */
const OWN_NAMES_TO_WANT_MORE = 4;

type Answer = ReplyOf<typeof toHolder.lookup>;

const DIRECTORY: Binding = { type: 'directory', homes: [], collides: false };

/** Finds out what names stand for. Where a directory is not there, its calls fail with ESTALEPATH. */
export class Resolver {
  readonly directories: DirectoryDescriber;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'rpc' | 'membership' | 'counters'>,
    private readonly table: DirectoryTable,
  ) {
    this.directories = new DirectoryDescriber(context, table);
    context.rpc.handle(toHolder.lookup, async ({ epoch, path }, { progress }) => {
      if (path === ROOT) throw new FsError('EINVAL');
      await enterEpoch(context.membership, epoch);
      return this.find(path, false, false, progress);
    });
  }

  /**
   * Looks up a name that no range of this node covers: in the table, at the file's manager, or at its parent's, which may
   * have to merge the directory first.
   * @param doubted A home did not have what the last answer said, so no cache is believed.
   */
  bindingOf(path: Path, doubted: boolean, progress: Progress): Awaitable<Binding | undefined> {
    if (path === ROOT) return DIRECTORY;
    return andThen(this.find(path, doubted, true, progress), ({ binding, source }) => {
      this.context.counters.lookups[source]++;
      // A directory's binding names homes only if all are lost. It counts as a miss, which `LostNodeGuard` explains.
      return binding?.type === 'directory' && binding.homes.length > 0 ? undefined : binding;
    });
  }

  /** Asks for a range that covers a name which is about to change. */
  async claim(path: Path, progress: Progress): Promise<void> {
    const token = this.table.held(parentOf(path));
    const { clock, rpc } = this.context;
    if (!token || clock.nowMs() < token.noClaimingUntilMs) return;
    this.table.noteOwnChange(token.directory);
    const { binding } = await this.askParent(path, false, 'certain', progress);
    token.refusals = binding?.homes.some((home) => home !== rpc.self) ? token.refusals + 1 : 0;
    if (token.refusals >= MAX_REFUSALS) token.noClaimingUntilMs = clock.nowMs() + CONTENDED_MS / 2;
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
    const attributes = await table.usingExclusiveToken(() => ownAttributes(this.context, path));
    return attributes && typeOf(attributes.mode);
  }

  private find(path: Path, doubted: boolean, mayRelay: boolean, progress: Progress): Awaitable<Answer> {
    if (doubted) this.table.held(parentOf(path))?.forget([nameOf(path)]);
    return this.cached(path, 'table') ?? trying(() => this.fetch(path, doubted, mayRelay, progress));
  }

  private cached(path: Path, source: Answer['source']): Answer | undefined {
    const known = this.table.held(parentOf(path))?.get(nameOf(path));
    return known === undefined ? undefined : { binding: known === ABSENT ? undefined : known, source };
  }

  private fetch(path: Path, doubted: boolean, mayRelay: boolean, progress: Progress): Awaitable<Answer> {
    const directory = parentOf(path);
    return andThen(this.table.prepare(directory, nameOf(path), false, progress), () => {
      const token = this.table.held(directory);
      const source = token?.isJustMerged ? 'dirmerge' : 'parent';
      const ask = () => this.ask(path, doubted, mayRelay && !doubted, source, progress);
      if (!token) return ask();
      token.isJustMerged = false;
      const renewed = this.cached(path, source);
      if (renewed) return renewed;
      const listing = doubted ? undefined : this.fetchListingIfDue(token, progress);
      return listing ? listing.then(() => this.cached(path, source) ?? ask()) : ask();
    });
  }

  /** @param isOwn The lookup is for this process, and not one that another has relayed. */
  private ask(
    path: Path,
    doubted: boolean,
    isOwn: boolean,
    source: Answer['source'],
    progress: Progress,
  ): Awaitable<Answer> {
    const { rpc, membership } = this.context;
    const { view } = membership;
    const directory = parentOf(path);
    const token = this.table.held(directory);
    // In a large directory each name is asked of the node that it hashes to, which spreads the load. That is safe while
    // no name has changed, since all holders of the directory's token then agree.
    const isSpread = token?.isQuiet && (token.nameCount ?? 0) > SMALL_DIRECTORY_NAMES;
    const relay = isOwn && isSpread ? view.managerOf(path) : rpc.self;
    if (!token || relay === rpc.self || relay === view.managerOf(directory)) {
      // The kernel looks a name up before it creates or removes it.
      const change = isOwn && token && this.table.expectsChange(token) ? 'likely' : undefined;
      return andThen(this.askParent(path, doubted, change, progress), ({ binding, merged }) => ({
        binding,
        source: merged ? 'dirmerge' : source,
      }));
    }
    const { generation } = token;
    return rpc.call(relay, toHolder.lookup, { epoch: view.epoch, path }, progress).then((answer) => {
      this.remember(token, generation, nameOf(path), answer.binding);
      return answer.source === 'table' ? { ...answer, source: 'manager' } : answer;
    });
  }

  private askParent(path: Path, doubted: boolean, change: 'likely' | 'certain' | undefined, progress: Progress) {
    const { rpc, membership } = this.context;
    const { view } = membership;
    const [directory, name] = [parentOf(path), nameOf(path)];
    const token = this.table.held(directory);
    const generation = token?.generation ?? 0;
    const wantsMore = token && token.ownNamesInARow >= OWN_NAMES_TO_WANT_MORE;
    const request = { epoch: view.epoch, directory, name, doubted, change: token && change, wantsMore };
    const ask = (claim?: Claim) =>
      andThen(rpc.invoke(view.managerOf(directory), toManager.lookup, request, progress), (reply) => {
        if (!token) return reply;
        token.nameCount = reply.nameCount;
        if (!reply.range) this.remember(token, generation, name, reply.binding);
        else if (claim) token.addRange(reply.range, claim);
        if (claim)
          for (const more of reply.moreNames ?? []) token.addRange({ prefix: onlyName(more), foreign: [] }, claim);
        token.ownNamesInARow = reply.binding && reply.range?.prefix === onlyName(name) ? token.ownNamesInARow + 1 : 0;
        this.table.account(token);
        return reply;
      });
    return token && change ? token.claiming(ask) : ask();
  }

  private remember(token: DirectoryToken, generation: number, name: Name, binding: Binding | undefined): void {
    if (!this.table.mayCache(token, generation)) return;
    token.set(name, binding ?? ABSENT);
    this.table.account(token);
  }

  private fetchListingIfDue(token: DirectoryToken, progress: Progress): Promise<void> | undefined {
    const size = token.nameCount ?? Infinity;
    const isSmall = size <= SMALL_DIRECTORY_NAMES;
    // Once for each token, and never for a writer, whose ranges a listing would end.
    if (token.ranges || size >= MAX_CACHED_NAMES || token.listedUpTo === Infinity) return undefined;
    if (++token.misses < (isSmall ? 1 : size / NAMES_PER_MISS)) return undefined;
    token.misses = -Infinity;
    const fetchAll = async () => {
      for (let after = -1; token.listedUpTo > after && token.listedUpTo < Infinity;) {
        await this.fetchPage(token.directory, (after = token.listedUpTo), false, progress);
      }
    };
    // Failures are ignored, since the lookup that follows reports them.
    const fetched = fetchAll().catch(() => undefined);
    return isSmall ? fetched : undefined;
  }

  private async fetchPage(directory: Path, after: number, verify: boolean, progress?: Progress): Promise<BoundPage> {
    const token = this.table.held(directory);
    const generation = token?.generation ?? 0;
    const page = await askManager(this.context, directory, toManager.list, { after, verify }, progress);
    const isCacheable = page.isCacheable && (token?.nameCount ?? 0) < MAX_CACHED_NAMES;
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
    if (!local) throw new FsError((await ownAttributes(this.context, directory)) ? 'ENOTDIR' : 'ENOENT');
    if (content === 'unreadable') throw new FsError('EACCES');
    if (content === 'large') return undefined;
    const homes = [rpc.self];
    const entryOf = (name: Name, index: number) => {
      const binding = { type: types[index] ?? 'file', homes, collides: false };
      return { name, cookie: cookieOf(name), binding };
    };
    return { entries: names.map(entryOf).sort(byCookie), isLast: true };
  }
}
