// This folder is the manager: the node that a directory's path hashes to. It merges the stores' directories of that
// path into one virtual directory, answers lookups and listings, orders every change of a name, and gives out directory
// tokens, which let other processes cache names. This file lists the messages that it serves.
import { type Path, ROOT } from '../../base/path';
import type { Context } from '../../cluster/context';
import { checkEpoch } from '../../cluster/epochs';
import type { View } from '../../cluster/membership';
import type { Message } from '../../net/rpc/message';
import { toManagerBatches } from '../../net/rpc/messages/batches';
import { toManager } from '../../net/rpc/messages/manager';
import { partTokens } from '../../net/rpc/messages/parts';
import { removalTokens } from '../../net/rpc/messages/removals';
import { homesOf } from '../../net/rpc/messages/replicas';
import type { Handled, Handler, IncomingCall, PeerId } from '../../net/rpc/rpc';
import { attach, attachMany, detach } from './attachments';
import { addSubdirectoryHome, createName, handOver, outcome, removeName, setAttributes } from './changes/changes';
import { resolveConflicts, uniteEquals } from './changes/conflicts';
import { prepareTarget, renameOrLink, takeTarget } from './changes/rename';
import { describe, listHomes } from './descriptions';
import { Directories } from './directories';
import { EpochScope } from './epoch-scope';
import { acquire } from './grants';
import { lookupName } from './lookups';
import { LostNodeNames } from './lost-node-names';
import { BackgroundComparisons, homesOfNames, listNames, listProvenCopies, lostNodesLacking } from './queries';
import { grantRemovals } from './removal-tokens';
import { Visit } from './visit';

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
    const idle = () => undefined;
    const visit = (path?: Path) => path && !current.scope.isOver && new Visit(current, path, 'homes', idle).run(idle);
    // No name is served before the root's first dirmerge, which can run while the last epoch's leases end.
    const hasRoot = !view.isFirst && view.up.includes(rpc.self) && view.managerOf(ROOT) === rpc.self;
    for (const path of hasRoot ? [Promise.resolve(ROOT), ...due] : due) path.then(visit).catch(idle);
  };
  visitAtOnce(membership.view, []);
  membership.onView((view) => {
    const due = lostNames.carryOver(directories.scope, directories.all(), view);
    directories.scope.close();
    directories = new Directories(new EpochScope(context, view), lostNames);
    visitAtOnce(view, due);
  });

  /** Serves a message only in its own epoch: a newer one is waited for, and an older one gets ESTALE. */
  function handle<Request extends { epoch: number }, Reply>(
    message: Message<Request, Reply>,
    handler: Handler<Request, Reply>,
  ) {
    const inEpoch = (request: Request, call: IncomingCall) => {
      checkEpoch(membership, request.epoch);
      return handler(request, call);
    };
    rpc.handle(message, (request, call) =>
      request.epoch > membership.view.epoch
        ? membership.reach(request.epoch).then(() => inEpoch(request, call))
        : inEpoch(request, call),
    );
  }

  function serve<Request extends { epoch: number; directory: Path }, Reply>(
    message: Message<Request, Reply>,
    need: Visit['need'],
    handler: (visit: Visit, request: Request, from: PeerId) => Handled<Reply> | Promise<Handled<Reply>>,
  ): void {
    handle(message, (request, { from, progress }) =>
      handler(new Visit(directories, request.directory, need, progress), request, from),
    );
  }

  serve(toManager.acquire, 'homes', acquire);

  serve(toManager.lookup, 'names', lookupName);
  serve(toManager.describe, 'homes', describe);
  serve(toManager.homes, 'homes', listHomes);
  serve(toManager.list, 'names', (visit, request, from) => listNames(visit, request, from, background));
  serve(toManager.lostNodesLacking, 'homes', lostNodesLacking);
  serve(toManager.proveCopies, 'names', listProvenCopies);
  serve(homesOf, 'names', homesOfNames);

  serve(toManager.create, 'names', createName);
  serve(toManager.remove, 'names', removeName);
  serve(removalTokens.acquire, 'names', grantRemovals);
  serve(toManager.renameOrLink, 'names', renameOrLink);
  serve(toManager.setAttributes, 'homes', setAttributes);
  serve(toManager.outcome, 'homes', outcome);
  serve(toManager.handOver, 'names', handOver);
  serve(toManager.resolveConflicts, 'names', (visit, { name, unite, onlyUnite }) =>
    onlyUnite ? uniteEquals(visit, name) : resolveConflicts(visit, name, unite),
  );
  serve(toManager.addHome, 'homes', (visit, { home }) => visit.addHome(home));

  handle(partTokens.recall, ({ items }) => {
    for (const { directory, home } of items) directories.peek(directory)?.markStale([home]);
  });

  // From other managers.
  serve(toManager.attach, 'homes', attach);
  serve(toManagerBatches.attach, 'homes', attachMany);
  handle(toManager.detach, (request) => detach(directories.peek(request.directory), request));
  handle(toManager.retire, ({ directory }) => directories.retirePath(directory));
  serve(toManager.addSubdirectoryHome, 'names', addSubdirectoryHome);
  serve(toManager.takeTarget, 'names', takeTarget);
  serve(toManager.prepareTarget, 'names', prepareTarget);

  return {
    forgetHolder(peer) {
      for (const directory of directories.all()) directory.tokens.forget(peer);
    },
    close: () => directories.scope.close(),
  };
}
