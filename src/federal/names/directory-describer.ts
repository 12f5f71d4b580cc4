import { type Awaitable, runSteps, type Steps, wait } from '../../base/awaitable';
import { stalePath } from '../../base/errors';
import { type Attributes, typeOf } from '../../base/files/attributes';
import { type Path, ROOT } from '../../base/path';
import type { Context } from '../../cluster/context';
import { type DirectoryDescription, toManager } from '../../net/rpc/messages/manager';
import type { NodeId } from '../../net/rpc/rpc';
import { askManager, ownAttributes } from './asking';
import type { DirectoryTable } from './directory-table';
import type { DirectoryToken, HeldDescription } from './directory-token';
import type { Progress } from './retry';

type LeasedDescription = HeldDescription & { untilMs: number };

/** Finds out a directory's own attributes and homes, from its token or else its manager. */
export class DirectoryDescriber {
  constructor(
    private readonly context: Pick<Context, 'clock' | 'rpc' | 'membership'>,
    private readonly table: DirectoryTable,
  ) {}

  /** The attributes and homes of a directory that no range of an ancestor covers. */
  describe(directory: Path, progress?: Progress): Awaitable<LeasedDescription> {
    return runSteps(this.describing(directory, progress));
  }

  private *describing(directory: Path, progress?: Progress): Steps<LeasedDescription> {
    yield* wait(this.table.prepare(directory, undefined, false, progress));
    const token = this.table.held(directory);
    const known =
      token?.description && this.isUsable(token, token.description)
        ? { untilMs: token.untilMs, ...token.description }
        : yield* wait(this.fetchDescription(directory, progress));
    const described = this.withTimes(directory, known);
    if (!described.lacksHolder) return described;
    const own = yield* wait(ownAttributes(this.context, directory));
    if (!own || typeOf(own.mode) !== 'directory') throw stalePath();
    const attributes = withOwnPart(directory, described, own);
    if (attributes) return { ...described, attributes };
    const merged = this.withTimes(directory, yield* wait(this.fetchDescription(directory, progress, own)));
    return {
      ...merged,
      attributes: (merged.lacksHolder ? withOwnPart(directory, merged, own) : undefined) ?? merged.attributes,
    };
  }

  /** All the homes of a directory that no range of an ancestor covers. */
  async homesOf(directory: Path, progress: Progress): Promise<readonly NodeId[]> {
    await this.table.prepare(directory, undefined, false, progress);
    const known = this.table.held(directory)?.description;
    // One that shows the present time is not told of new homes.
    if (known && !known.hasMoreHomes && !known.present) return known.homes;
    return (await askManager(this.context, directory, toManager.homes, {}, progress)).homes;
  }

  /** The present time serves for as long as others, or this process, are known to be changing the directory. */
  private isUsable(token: DirectoryToken, { presentUntilMs }: HeldDescription): boolean {
    return this.context.clock.nowMs() < (presentUntilMs ?? Infinity) || this.table.busyMsOf(token) > 0;
  }

  private withTimes(directory: Path, described: LeasedDescription): LeasedDescription {
    const { presentTimes } = this.table;
    const { attributes, lagNs, homes, hasMoreHomes } = described;
    if (lagNs !== undefined)
      return { ...described, attributes: presentTimes.show(directory, attributes, lagNs), untilMs: -Infinity };
    if (hasMoreHomes || homes.length > 1) presentTimes.noteExact(directory, attributes);
    return described;
  }

  private async fetchDescription(
    directory: Path,
    progress: Progress,
    ownPart?: Attributes,
  ): Promise<LeasedDescription> {
    const { table, context } = this;
    const token = table.held(directory);
    const generation = token?.generation ?? 0;
    const isChanging = token !== undefined && table.busyMsOf(token) > 0;
    const fields = { ownPart, isChanging, shownNs: table.presentTimes.latestShown(directory) };
    const reply = await askManager(context, directory, toManager.describe, fields, progress);
    const { present } = reply.description;
    const description: HeldDescription = present
      ? {
          ...reply.description,
          lagNs: table.presentTimes.lagBehind(present.timeNs),
          presentUntilMs: context.clock.nowMs() + present.validMs,
        }
      : reply.description;
    // The manager has not heard of a time that was shown meanwhile.
    const isBehind = !present && table.presentTimes.latestShown(directory) !== fields.shownNs;
    if (!token || !reply.isCacheable || isBehind || !table.mayCache(token, generation))
      return { untilMs: -Infinity, ...description };
    token.description = description;
    return { untilMs: token.untilMs, ...description };
  }
}

/**
 * A directory as the only node with ranges of it sees it.
 * @returns `undefined` if the holder's changes would not show in the times, which the manager must then move.
 */
function withOwnPart(directory: Path, description: DirectoryDescription, own: Attributes): Attributes | undefined {
  const { attributes, homes, holderTimes, subdirectoriesElsewhere } = description;
  if (homes.length === 1 && !description.hasMoreHomes && !holderTimes && own.ctimeNs >= attributes.ctimeNs) return own;
  const merged = (time: 'mtimeNs' | 'ctimeNs') => {
    if (own[time] === holderTimes?.[time]) return attributes[time];
    return holderTimes && own[time] > attributes[time] && own[time] <= own.ctimeNs ? own[time] : undefined;
  };
  const [mtimeNs, ctimeNs] = [merged('mtimeNs'), merged('ctimeNs')];
  if (mtimeNs === undefined || ctimeNs === undefined) return undefined;
  return {
    ...attributes,
    // A store's top directory counts the folders that FedFS hides there.
    nlink: directory === ROOT || own.nlink < 2 || attributes.nlink < 2 ? 1 : own.nlink + subdirectoriesElsewhere,
    version: (attributes.version + (own.version % 2 ** 52)) % 2 ** 52,
    mtimeNs,
    ctimeNs,
  };
}
