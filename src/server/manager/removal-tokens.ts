// A removal token is the directory's lock, held for writing on behalf of another node. So nothing else at the manager need
// know of it: whatever wants the lock has the token recalled, and goes on once the removals have been recorded.
import { hasCode, ignoring } from '../../base/errors';
import { ALL_NAMES } from '../../base/name-sets/name-ranges';
import type { ReplyOf, RequestOf } from '../../net/rpc/message';
import { removalTokens } from '../../net/rpc/messages/removals';
import type { NodeId, PeerId } from '../../net/rpc/rpc';
import { dirmerge } from './merge/dirmerge';
import type { VirtualDirectory } from './virtual-directory';
import type { Visit } from './visit';

/** A token that nobody contends for ends too, so that a holder which falls silent later holds up nothing. */
const MAX_HELD_MS = 2000;

type Grant = ReplyOf<typeof removalTokens.acquire>;

export function grantRemovals(visit: Visit, { tokenId }: RequestOf<typeof removalTokens.acquire>, from: PeerId) {
  return visit.run(
    (directory) =>
      new Promise<Grant>((reply, reject) => {
        const hold = async () => {
          if (!mayRemoveAlone(directory, from)) {
            reply({});
            return;
          }
          await directory.tokens.recallPresent(from);
          await directory.tokens.recallForRange(from, { prefix: ALL_NAMES });
          directory.hasRemover = true;
          reply({ identity: directory.describe().attributes });
          await untilWanted(directory);
          await takeBack(directory, from, tokenId);
        };
        directory.lock.writing(hold).catch(reject);
      }),
  );
}

/** Only a node may, since a change that a client has sent can outlive it, whereas a node's ends with its view. */
function mayRemoveAlone(directory: VirtualDirectory, peer: PeerId): boolean {
  const { scope, tokens, names, parts } = directory;
  const { view } = scope;
  if (!view.up.includes(peer) || view.lost.length > 0 || scope.nowMs() < scope.graceEndMs) return false;
  if (directory.isRetired || !parts.areAllListed || names.colliding.size > 0) return false;
  return tokens.isHeldBy(peer) && tokens.ranges.writerCount === 0 && !directory.lock.isWanted;
}

async function untilWanted({ lock, scope }: VirtualDirectory): Promise<void> {
  if (lock.isWanted) return;
  const wanted = new Promise<void>((resolve) => (lock.onWanted = resolve));
  await Promise.race([wanted, scope.sleepUntil(scope.nowMs() + MAX_HELD_MS).catch(ignoring('ESTALE'))]);
  lock.onWanted = undefined;
}

async function takeBack(directory: VirtualDirectory, holder: NodeId, tokenId: number): Promise<void> {
  const { scope, progress } = directory;
  while (directory.hasRemover && !scope.isOver) {
    try {
      scope.context.counters.recalls++;
      await record(directory, await scope.ask(holder, removalTokens.recall, { tokenId }, progress));
      directory.hasRemover = false;
    } catch (error) {
      if (!hasCode(error, 'ESTALE')) break;
      await scope.pauseBeforeRetry();
    }
  }
  // Its names may be out of date, so the requests that wait must not be answered from them.
  if (directory.hasRemover) directory.abandon();
}

async function record(directory: VirtualDirectory, { homes }: ReplyOf<typeof removalTokens.recall>): Promise<void> {
  if (!homes) {
    directory.distrust();
    await dirmerge(directory, [...directory.parts.keys()], true, directory.progress);
  }
  for (const { home, removed, parent } of homes ?? []) {
    for (const name of removed) directory.names.set(name, home, undefined);
    directory.update(home, parent);
  }
}
