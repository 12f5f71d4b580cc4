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

  stat(path: Path): Promise<Attributes> {
    return this.router.at(path, 'look', (location) => this.requireAt(path, location)).catch(attributesIfLost);
  }

  async lookup(path: Path): Promise<Lookup> {
    const { origin, router } = this;
    const { moment } = origin;
    const look = async (location: FileLocation) => {
      // A miss comes before every create, and is cheaper to return than to throw. Without an exclusive token,
      // it may only mean that the location is stale.
      const isFinal = location.exclusiveToken !== undefined && !this.lostNodeGuard.isInDoubt;
      const mayMove =
        location.type === 'directory' && origin.followsDirectories && !isFixedName(this.context.config, path);
      const found = await (mayMove && path !== ROOT
        ? this.describeAndSubscribe(path, location)
        : this.fetcher.attributes(path, location, true));
      if (!found && !isFinal) throw new FsError('ENOENT');
      return found;
    };
    let hasDirectory = false;
    const found = await router.at(path, 'look', look).catch((error: unknown) => {
      if (!hasCode(error, 'ENOENT')) return { attributes: attributesIfLost(error), untilMs: NEVER };
      hasDirectory = error instanceof MissingName;
      return undefined;
    });
    const attributes = found?.attributes;
    const mayCache = origin.isUndisturbedSince(moment);
    const nameUntilMs = mayCache ? router.nameUntilMs(path, attributes !== undefined) : NEVER;
    return {
      attributes,
      hasDirectory,
      nameUntilMs,
      attributesUntilMs: mayCache && found ? found.untilMs : NEVER,
      isFixed: isImmutable(this.context.config, parentOf(path)),
    };
  }

  /** Refuses a listing that a lost node would leave short. */
  list(path: Path, after: number, { partial = false, verify = false, numbered = 0 }: ListOptions = {}): Promise<Page> {
    const { context, lostNodeGuard } = this;
    return this.router.retrier.runIn(path, async (retry) => {
      const { view } = context.membership;
      const suspects = view.lost.length === 0 ? view.lost : await lostNodeGuard.suspectsIn(path);
      const page = await this.resolver.page(path, after, verify, retry?.progress);
      // A node that is back by now may be missing from the page.
      checkEpoch(context.membership, view.epoch);
      if (!partial && lostNodeGuard.isInDoubtAt(path)) lostNodeGuard.refuseFor(suspects, path);
      this.prefetcher.noteListing(path, after, page);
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
  async requireAt(path: Path, location: FileLocation): Promise<Attributes> {
    const found = await this.fetcher.attributes(path, location, false);
    if (!found) throw new FsError('ENOENT');
    return found.attributes;
  }

  /** The directory may have moved just before the subscription began, so it is described again afterwards. */
  private async describeAndSubscribe(path: Path, { progress }: FileLocation): Promise<LeasedAttributes> {
    for (;;) {
      const description = await this.resolver.directories.describe(path, progress);
      const subscribing = this.subscriptions.ensure(description.attributes, primaryOf(description));
      if (!subscribing) return description;
      await subscribing;
    }
  }
}

function attributesIfLost(error: unknown): Attributes {
  if (error instanceof LostDirectory) return error.attributes;
  throw error;
}
