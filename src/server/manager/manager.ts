import { asNoAnswer } from '../../base/errors';
import { type Path, ROOT } from '../../base/path';
import { checkEpoch, type Context } from '../../cluster/context';
import type { View } from '../../cluster/membership';
import type { Message, RequestOf } from '../../net/rpc/message';
import { toManagerBatches } from '../../net/rpc/messages/batches';
import type { Binding } from '../../net/rpc/messages/fields';
import { proveCopies } from '../../net/rpc/messages/immutable';
import { toManager } from '../../net/rpc/messages/manager';
import { homesOf } from '../../net/rpc/messages/replicas';
import type { Call, PeerId } from '../../net/rpc/rpc';
import { BackgroundComparisons } from './merge/background-comparisons';
import { create, extend, handOver, outcome, remove, setAttributes } from './changes/changes';
import { Directories } from './directories';
import { grantToken } from './grants';
import { move, prepare, receive } from './changes/moves';
import { account, attach, attachMany, describe, list, lookup, prove } from './queries';
import { Remembered } from './remembered';
import { settle, uniteEquals } from './merge/settle';
import { Summaries } from './merge/summaries';
import { Term } from './term';

export interface Manager {
  /** For a peer that has said it caches nothing any more. */
  forgetHolder(peer: PeerId): void;
  close(): void;
}

/** Decides the names of the directories that hash to this node. It keeps nothing that the homes cannot tell it again. */
export function serveManager(context: Context): Manager {
  const { rpc, membership } = context;
  const remembered = new Remembered();
  const background = new BackgroundComparisons();
  let term = new Term(context, membership.view);
  let [directories, summaries] = [new Directories(term, remembered), new Summaries(term)];

  const begin = (view: View, due: readonly Promise<Path | undefined>[]) => {
    const held = directories;
    const visit = (directory: Path | undefined) =>
      directory &&
      !held.term.isOver &&
      held.visit({ directory, need: 'homes', progress: () => undefined }, () => undefined);
    // The wait for older leases starts with the root's first dirmerge, so do not leave that to the first change.
    const hasRoot = !view.isFirst && view.up.includes(rpc.self) && view.managerOf(ROOT) === rpc.self;
    for (const path of hasRoot ? [Promise.resolve(ROOT), ...due] : due) path.then(visit).catch(() => undefined);
  };
  begin(membership.view, []);
  membership.onView((view) => {
    const due = remembered.carryOver(term, directories.all(), view);
    term.resign();
    term = new Term(context, view);
    [directories, summaries] = [new Directories(term, remembered), new Summaries(term)];
    begin(view, due);
  });

  function serve<Request extends { epoch: number }, Reply>(
    message: Message<Request, Reply>,
    handler: (directories: Directories, request: Request, call: Call) => Reply | Promise<Reply>,
  ): void {
    const inEpoch = (request: Request, call: Call) => {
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

  const acquire = async (held: Directories, request: RequestOf<typeof toManager.acquire>, call: Call) => {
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
      return { binding, merged, plainSize: directory?.plainSize, isContended: directory?.tokens.isContended ?? false };
    };
    const resting = request.doubted ? undefined : held.atRest(request.directory);
    const isPlain =
      resting?.wantsNames && resting.names.colliding.size === 0 && !resting.nameLocks.isHeld(request.name);
    return isPlain ? answer(resting.collisions.bindingOf(request.name)) : lookup(held, request, call).then(answer);
  });
  serve(toManager.describe, (held, request, call) => {
    const resting = held.atRest(request.directory);
    if (resting && !resting.tokens.isHeldBy(call.from))
      return { description: resting.describe(request.allHomes ? undefined : call.from) };
    return describe(held, request, call).then((description) => ({ description }));
  });
  serve(toManager.list, (held, request, call) => list(held, background, request, call));
  serve(proveCopies, prove);
  serve(toManager.create, create);
  serve(toManager.remove, acknowledging(remove));
  serve(toManager.move, move);
  serve(toManager.setAttributes, setAttributes);
  serve(toManager.settle, async (held, { directory, name, unite, spareOthers }, { progress }) => {
    const visit = { directory, need: 'names', progress } as const;
    await (spareOthers ? uniteEquals(held, visit, name) : settle(held, visit, name, unite));
    return {};
  });

  serve(homesOf, (held, { directory, names }, { progress }) =>
    held.visit({ directory, need: 'names', progress }, (found) => ({
      homes: names.map((name) => found.names.homesOf(name)),
    })),
  );

  serve(toManager.outcome, outcome);
  serve(toManager.account, account);
  serve(toManager.handOver, acknowledging(handOver));
  serve(toManager.addHome, async (held, { directory, home }, { progress }) => {
    await held.extend({ directory, need: 'homes', progress }, home);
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
  serve(toManager.extend, acknowledging(extend));
  serve(toManager.receive, receive);
  serve(toManager.prepare, acknowledging(prepare));

  return {
    forgetHolder(peer) {
      for (const directory of directories.all()) directory.tokens.forget(peer);
    },
    close: () => term.resign(),
  };
}
