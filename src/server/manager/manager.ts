// This folder is the manager: the node that a directory's path hashes to. It merges the stores' directories of that
// path into one virtual directory, answers lookups and listings, orders every change of a name, and gives out directory
// tokens, which let other processes cache names. This file lists the messages that it serves.
import { type Path, ROOT } from '../../base/path';
import type { Context } from '../../cluster/context';
import { checkEpoch } from '../../cluster/epochs';
import type { View } from '../../cluster/membership';
import type { Message } from '../../net/rpc/message';
import { toManagerBatches } from '../../net/rpc/messages/batches';
import { proveCopies } from '../../net/rpc/messages/immutable';
import { toManager } from '../../net/rpc/messages/manager';
import { homesOf } from '../../net/rpc/messages/replicas';
import type { Handled, IncomingCall, PeerId } from '../../net/rpc/rpc';
import { attach, attachMany, detach } from './attachments';
import { addSubdirectoryHome, createName, handOver, outcome, removeName, setAttributes } from './changes/changes';
import { resolveConflicts, uniteEquals } from './changes/conflicts';
import { prepareTarget, renameOrLink, takeTarget } from './changes/rename';
import { Directories } from './directories';
import { EpochScope } from './epoch-scope';
import { acquire, acquireMany } from './grants';
import { LostNodeNames } from './lost-node-names';
import { BackgroundComparisons } from './merge/background-comparisons';
import { describe, homesOfNames, listNames, listProvenCopies, lookupName, lostNodesLacking } from './queries';

export interface Manager {
  /** Drops the directory tokens of a peer that has returned them all. */
  forgetHolder(peer: PeerId): void;
  close(): void;
}

/** A manager keeps nothing that the homes cannot tell it again, so it starts afresh with each new view. */
export function serveManager(context: Context): Manager {
  const { rpc, membership } = context;
  const lostNames = new LostNodeNames();
  const background = new BackgroundComparisons();
  let directories = new Directories(new EpochScope(context, membership.view), lostNames);

  const visitAtOnce = (view: View, due: readonly Promise<Path | undefined>[]) => {
    const current = directories;
    const visit = (directory: Path | undefined) =>
      directory &&
      !current.scope.isOver &&
      current.visit({ directory, need: 'homes', progress: () => undefined }, () => undefined);
    // The wait for the last epoch's leases to end starts with the root's first dirmerge, so that should come early.
    const hasRoot = !view.isFirst && view.up.includes(rpc.self) && view.managerOf(ROOT) === rpc.self;
    for (const path of hasRoot ? [Promise.resolve(ROOT), ...due] : due) path.then(visit).catch(() => undefined);
  };
  visitAtOnce(membership.view, []);
  membership.onView((view) => {
    const due = lostNames.carryOver(directories.scope, directories.all(), view);
    directories.scope.close();
    directories = new Directories(new EpochScope(context, view), lostNames);
    visitAtOnce(view, due);
  });

  /** Serves a message only in its own epoch: a newer one is waited for, and an older one gets ESTALE. */
  function serve<Request extends { epoch: number }, Reply>(
    message: Message<Request, Reply>,
    handler: (
      directories: Directories,
      request: Request,
      call: IncomingCall,
    ) => Handled<Reply> | Promise<Handled<Reply>>,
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

  serve(toManager.acquire, acquire);
  serve(toManagerBatches.acquire, acquireMany);

  serve(toManager.lookup, lookupName);
  serve(toManager.describe, describe);
  serve(toManager.list, (current, request, call) => listNames(current, background, request, call));
  serve(toManager.lostNodesLacking, lostNodesLacking);
  serve(proveCopies, listProvenCopies);
  serve(homesOf, homesOfNames);

  serve(toManager.create, createName);
  serve(toManager.remove, removeName);
  serve(toManager.renameOrLink, renameOrLink);
  serve(toManager.setAttributes, setAttributes);
  serve(toManager.outcome, outcome);
  serve(toManager.handOver, handOver);
  serve(toManager.resolveConflicts, async (current, { directory, name, unite, onlyUnite }, { progress }) => {
    const visit = { directory, need: 'names', progress } as const;
    await (onlyUnite ? uniteEquals(current, visit, name) : resolveConflicts(current, visit, name, unite));
  });
  serve(toManager.addHome, async (current, { directory, home }, { progress }) => {
    await current.addHome({ directory, need: 'homes', progress }, home);
  });

  // From other managers.
  serve(toManager.attach, attach);
  serve(toManagerBatches.attach, attachMany);
  serve(toManager.detach, detach);
  serve(toManager.retire, async (current, { directory }) => {
    await current.retirePath(directory);
  });
  serve(toManager.addSubdirectoryHome, addSubdirectoryHome);
  serve(toManager.takeTarget, takeTarget);
  serve(toManager.prepareTarget, prepareTarget);

  return {
    forgetHolder(peer) {
      for (const directory of directories.all()) directory.tokens.forget(peer);
    },
    close: () => directories.scope.close(),
  };
}
