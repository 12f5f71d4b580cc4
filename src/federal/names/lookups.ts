import { andThen, type Awaitable, orElse } from '../../base/awaitable';
import { FsError, hasCode } from '../../base/errors';
import type { Attributes } from '../../base/files/attributes';
import { type Bytes, parentOf, type Path, ROOT } from '../../base/path';
import type { Context } from '../../cluster/context';
import { checkEpoch } from '../../cluster/epochs';
import { isImmutable } from '../../config/policies';
import type { AttributeFetcher } from '../cache/attribute-fetcher';
import type { LeasedAttributes } from '../cache/file-records';
import type { CallOrigin } from '../cache/watchers';
import type { ListOptions, Lookup, Page } from '../file-system';
import { inodeNumbersOf } from '../prefetch/inode-numbers';
import type { Prefetcher } from '../prefetch/prefetcher';
import { isFixedName } from './immutable';
import { LostDirectory, type LostNodeGuard } from './lost-node-guard';
import type { Resolver } from './resolver';
import { type FileLocation, MissingName, primaryOf, type Router } from './router';
import type { Subscriptions } from './subscriptions';

const NEVER = -Infinity;

type Finding = Pick<Lookup, 'attributes' | 'hasDirectory'> & { readonly untilMs: number };

const NOT_FOUND: Finding = { attributes: undefined, untilMs: NEVER };
const NOT_IN_DIRECTORY: Finding = { ...NOT_FOUND, hasDirectory: true };

/** `stat`, `lookup`, `list` and `readlink`, for one front end. */
export class Lookups {
  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'rpc' | 'membership'>,
    private readonly router: Router,
    private readonly resolver: Resolver,
    private readonly lostNodeGuard: LostNodeGuard,
    private readonly subscriptions: Subscriptions,
    private readonly fetcher: AttributeFetcher,
    private readonly prefetcher: Prefetcher,
    private readonly origin: CallOrigin,
  ) {}

  stat(path: Path): Awaitable<Attributes> {
    return orElse(
      this.router.at(path, 'look', (location) => this.requireAt(path, location)),
      attributesIfLost,
    );
  }

  lookup(path: Path): Awaitable<Lookup> {
    const { origin, router } = this;
    const { moment } = origin;
    const finding = router.at(path, 'look', (location) => this.findAt(path, location), NOT_IN_DIRECTORY);
    return andThen(orElse(finding, asFinding), ({ attributes, untilMs, hasDirectory = false }) => {
      const mayCache = origin.isUndisturbedSince(moment);
      return {
        attributes,
        hasDirectory,
        nameUntilMs: mayCache ? router.nameUntilMs(path, attributes !== undefined) : NEVER,
        attributesUntilMs: mayCache ? untilMs : NEVER,
        isFixed: isImmutable(this.context.config, parentOf(path)),
      };
    });
  }

  /** Refuses a listing that a lost node would leave short. */
  list(path: Path, after: number, options: ListOptions = {}): Promise<Page> {
    const { partial = false, verify = false, numbered = 0, isSearch = false } = options;
    const { context, lostNodeGuard } = this;
    return this.router.retrier.runIn(path, async (retry) => {
      const { view } = context.membership;
      const suspects = view.lost.length === 0 ? view.lost : await lostNodeGuard.suspectsIn(path);
      const page = await this.resolver.page(path, after, verify, retry?.progress);
      // A node that is back by now may be missing from the page.
      checkEpoch(context.membership, view.epoch);
      if (!partial && lostNodeGuard.isInDoubtAt(path)) lostNodeGuard.refuseFor(suspects, path);
      if (!isSearch) this.prefetcher.noteListing(path, after, page);
      // The files of a directory of one page are better looked up, which makes the next listing free.
      const isHuge = numbered > 0 && !(after === 0 && page.isLast) && !this.prefetcher.isOfOnePage(path);
      const inos = isHuge ? await inodeNumbersOf(context, path, page.entries.slice(0, numbered)) : undefined;
      const entries = page.entries.map(({ name, cookie, binding }) => ({
        name,
        cookie,
        type: binding.type,
        ino: inos?.get(name),
      }));
      return { entries, isLast: page.isLast, missing: suspects.map((node) => view.nameOf(node)) };
    });
  }

  readlink(path: Path): Promise<Bytes> {
    return this.router.at(path, 'look', (location) => this.fetcher.target(path, location));
  }

  /** @throws ENOENT */
  requireAt(path: Path, location: FileLocation): Awaitable<Attributes> {
    return andThen(this.fetcher.attributes(path, location, false), (found) => {
      if (!found) throw new FsError('ENOENT');
      return found.attributes;
    });
  }

  private findAt(path: Path, location: FileLocation): Awaitable<Finding> {
    // A miss comes before every create, and is cheaper to return than to throw. Without an exclusive token,
    // it may only mean that the location is stale.
    const isFinal = location.exclusiveToken !== undefined && !this.lostNodeGuard.isInDoubt;
    const mayMove =
      location.type === 'directory' && this.origin.followsDirectories && !isFixedName(this.context.config, path);
    if (mayMove && path !== ROOT) return this.describeAndSubscribe(path, location);
    return andThen(this.fetcher.attributes(path, location, true), (found) => {
      if (!found && !isFinal) throw new FsError('ENOENT');
      return found ?? NOT_FOUND;
    });
  }

  /** The directory may have moved just before the subscription began, so it is described again afterwards. */
  private describeAndSubscribe(path: Path, location: FileLocation): Awaitable<LeasedAttributes> {
    return andThen(this.resolver.directories.describe(path, location.progress), (description) => {
      const subscribing = this.subscriptions.ensure(description.attributes, primaryOf(description));
      return subscribing ? subscribing.then(() => this.describeAndSubscribe(path, location)) : description;
    });
  }
}

function asFinding(error: unknown): Finding {
  if (!hasCode(error, 'ENOENT')) return { attributes: attributesIfLost(error), untilMs: NEVER };
  return error instanceof MissingName ? NOT_IN_DIRECTORY : NOT_FOUND;
}

function attributesIfLost(error: unknown): Attributes {
  if (error instanceof LostDirectory) return error.attributes;
  throw error;
}
