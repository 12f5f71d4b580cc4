import { asNoAnswer } from '../../base/errors';
import { type Path, ROOT } from '../../base/path';
import type { Context } from '../../cluster/context';
import { checkEpoch } from '../../cluster/epochs';
import type { View } from '../../cluster/membership';
import type { Message, RequestOf } from '../../net/rpc/message';
import { toManagerBatches } from '../../net/rpc/messages/batches';
import type { Binding } from '../../net/rpc/messages/fields';
import { proveCopies } from '../../net/rpc/messages/immutable';
import { toManager } from '../../net/rpc/messages/manager';
import { homesOf } from '../../net/rpc/messages/replicas';
import type { IncomingCall, PeerId } from '../../net/rpc/rpc';
import { BackgroundComparisons } from './merge/background-comparisons';
import { addSubdirectoryHome, create, handOver, outcome, remove, setAttributes } from './changes/changes';
import { Directories } from './directories';
import { grantToken } from './grants';
import { prepareTarget, renameOrLink, takeTarget } from './changes/rename';
import { lostNodesLacking, attach, attachMany, describe, list, lookup, prove } from './queries';
import { LostNodeNames } from './lost-node-names';
import { resolveConflicts, uniteEquals } from './changes/conflicts';
import { Summaries } from './merge/summaries';
import { EpochScope } from './epoch-scope';

export interface Manager {
  /** For a peer that has said it caches nothing any more. */
  forgetHolder(peer: PeerId): void;
  close(): void;
}

/** Decides the names of the directories that hash to this node. It keeps nothing that the homes cannot tell it again. */
export function serveManager(context: Context): Manager {
  const { rpc, membership } = context;
  const lostNames = new LostNodeNames();
  const background = new BackgroundComparisons();
  let scope = new EpochScope(context, membership.view);
  let [directories, summaries] = [new Directories(scope, lostNames), new Summaries(scope)];

  const begin = (view: View, due: readonly Promise<Path | undefined>[]) => {
    const held = directories;
    const visit = (directory: Path | undefined) =>
      directory &&
      !held.scope.isOver &&
      held.visit({ directory, need: 'homes', progress: () => undefined }, () => undefined);
    // The wait for older leases starts with the root's first dirmerge, so do not leave that to the first change.
    const hasRoot = !view.isFirst && view.up.includes(rpc.self) && view.managerOf(ROOT) === rpc.self;
    for (const path of hasRoot ? [Promise.resolve(ROOT), ...due] : due) path.then(visit).catch(() => undefined);
  };
  begin(membership.view, []);
  membership.onView((view) => {
    const due = lostNames.carryOver(scope, directories.all(), view);
    scope.close();
    scope = new EpochScope(context, view);
    [directories, summaries] = [new Directories(scope, lostNames), new Summaries(scope)];
    begin(view, due);
  });

  function serve<Request extends { epoch: number }, Reply>(
    message: Message<Request, Reply>,
    handler: (directories: Directories, request: Request, call: IncomingCall) => Reply | Promise<Reply>,
  ): void {
    const inEpoch = (request: Request, call: IncomingCall) => {
      checkEpoch(membership, request.epoch);
      return handler(directories, request, call);
    };
    rpc.handle(message, (request, call) =>
      request.epoch > membership.view.epoch
        ? membership.reach(request.epoch).then(() => inEpoch(request, call))
        : inEpoch(request, call),
    );
  }

  const acknowledging =
    <Args extends unknown[]>(handler: (...args: Args) => Promise<void>) =>
    (...args: Args) =>
      handler(...args).then(() => ({}));
  const needsMerge = (held: Directories, path: Path) => held.peek(path)?.isMerged !== true;

  const acquire = async (held: Directories, request: RequestOf<typeof toManager.acquire>, call: IncomingCall) => {
    const merged = held.peek(request.directory) === undefined;
    return { merged, ...(await grantToken(held, request, call)) };
  };
  serve(toManager.acquire, acquire);
  serve(toManagerBatches.acquire, async (held, { requests }, call) => {
    const grant = async (request: RequestOf<typeof toManager.acquire>) =>
      held.peek(request.directory)?.lock.isIdle ? acquire(held, request, call).catch(asNoAnswer) : undefined;
    return { grants: await Promise.all(requests.map(grant)) };
  });
  serve(toManager.lookup, (held, request, call) => {
    const merged = needsMerge(held, request.directory);
    const answer = (binding: Binding | undefined) => {
      const directory = held.peek(request.directory);
      return { binding, merged, nameCount: directory?.nameCount, isContended: directory?.tokens.isContended ?? false };
    };
    const idle = request.doubted ? undefined : held.ifIdle(request.directory);
    const isPlain = idle?.wantsNames && idle.names.colliding.size === 0 && !idle.nameLocks.isHeld(request.name);
    return isPlain ? answer(idle.collisions.bindingOf(request.name)) : lookup(held, request, call).then(answer);
  });
  serve(toManager.describe, (held, request, call) => {
    const idle = held.ifIdle(request.directory);
    if (idle && !idle.tokens.isHeldBy(call.from))
      return { description: idle.describe(request.allHomes ? undefined : call.from) };
    return describe(held, request, call).then((description) => ({ description }));
  });
  serve(toManager.list, (held, request, call) => list(held, background, request, call));
  serve(proveCopies, prove);
  serve(toManager.create, create);
  serve(toManager.remove, acknowledging(remove));
  serve(toManager.renameOrLink, renameOrLink);
  serve(toManager.setAttributes, setAttributes);
  serve(toManager.resolveConflicts, async (held, { directory, name, unite, onlyUnite }, { progress }) => {
    const visit = { directory, need: 'names', progress } as const;
    await (onlyUnite ? uniteEquals(held, visit, name) : resolveConflicts(held, visit, name, unite));
    return {};
  });

  serve(homesOf, (held, { directory, names }, { progress }) =>
    held.visit({ directory, need: 'names', progress }, (found) => ({
      homes: names.map((name) => found.names.homesOf(name)),
    })),
  );

  serve(toManager.outcome, outcome);
  serve(toManager.lostNodesLacking, lostNodesLacking);
  serve(toManager.handOver, acknowledging(handOver));
  serve(toManager.addHome, async (held, { directory, home }, { progress }) => {
    await held.addHome({ directory, need: 'homes', progress }, home);
    return {};
  });

  serve(toManager.attach, (held, request, call) => attach(held, summaries, request, call));
  serve(toManagerBatches.attach, (held, request, call) => attachMany(held, summaries, request, call));
  serve(toManager.detach, (held, { directory, name, attachment }) => {
    const attached = held.peek(directory)?.attached;
    if (attached?.get(name) === attachment) attached.delete(name);
    return {};
  });
  serve(toManager.retire, async (held, { directory }) => {
    await held.retirePath(directory);
    return {};
  });
  serve(toManager.addSubdirectoryHome, acknowledging(addSubdirectoryHome));
  serve(toManager.takeTarget, takeTarget);
  serve(toManager.prepareTarget, acknowledging(prepareTarget));

  return {
    forgetHolder(peer) {
      for (const directory of directories.all()) directory.tokens.forget(peer);
    },
    close: () => scope.close(),
  };
}
