// Answers the lookup of a name, and gives a node that is changing the directory a range with it.
import { andThen, type Awaitable } from '../../base/awaitable';
import { looksLikeConflictName } from '../../base/files/conflict-name';
import { onlyName } from '../../base/name-sets/name-ranges';
import type { Name } from '../../base/path';
import { WRITERS_PAUSE_MS } from '../../cluster/timing';
import type { ReplyOf, RequestOf } from '../../net/rpc/message';
import type { Binding } from '../../net/rpc/messages/fields';
import type { toManager } from '../../net/rpc/messages/manager';
import type { PeerId } from '../../net/rpc/rpc';
import { grantNameAlone, grantOwnNames, grantRange, mayHaveName, toWire } from './grants';
import { endRanges } from './merge/dirmerge';
import type { VirtualDirectory } from './virtual-directory';
import type { Visit } from './visit';
import { busyMsOf, endIfPaused, isTimeToInterrupt } from './writers';

type Messages = typeof toManager;
type Found = Pick<ReplyOf<Messages['lookup']>, 'binding' | 'range' | 'moreNames'>;
/** `undefined` if the grant was refused, and may be tried under a wider lock. Without `found`, the name must be judged first. */
type Attempt = { readonly found: Found | undefined } | undefined;

/** Answers in the same turn if the directory is idle and has no conflicts. */
export function lookupName(visit: Visit, request: RequestOf<Messages['lookup']>, from: PeerId) {
  const { directories, path } = visit;
  const { name, doubted, change } = request;
  const merged = directories.peek(path)?.isMerged !== true;
  const answer = (found: Found) => ({ ...found, merged, nameCount: directories.peek(path)?.nameCount });
  const end = change === 'certain' ? undefined : countLookup(directories.peek(path), name, from);
  if (end) {
    return visit
      .withWhole(async (directory) => end(directory, directory.tokens.ranges.writers(), visit.progress))
      .then(() => lookupWithLocks(visit, request, from))
      .then(answer);
  }
  const idle = doubted || change ? undefined : directories.ifIdle(path, name);
  return idle?.wantsNames && idle.names.colliding.size === 0 && !idle.nameLocks.isHeld(name)
    ? answer({ binding: tell(idle, name, from) })
    : andThen(lookupWithLocks(visit, request, from), answer);
}

/** The binding of a name, for a process that may cache it. */
function tell({ tokens, collisions }: VirtualDirectory, name: Name, asker: PeerId): Binding | undefined {
  tokens.noteLookup(asker, name);
  return collisions.bindingOf(name);
}

/**
 * While there are writers no listing is cached, so each name costs a request. Once that has cost as much as to end their
 * ranges would, it is time to ask whether they have paused.
 * @returns how to end them, if this lookup makes that due.
 */
function countLookup(directory: VirtualDirectory | undefined, name: Name, asker: PeerId) {
  const ranges = directory?.tokens.ranges;
  if (!directory || !ranges?.hasWriterBeyond(asker)) return undefined;
  if ((ranges.covering(name)?.home ?? asker) !== asker && isTimeToInterrupt(directory)) return endRanges;
  if (++directory.lookupsBesideWriters < ranges.writerCount) return undefined;
  directory.lookupsBesideWriters = 0;
  return busyMsOf(directory, ranges.writers()) === 0 ? endIfPaused : undefined;
}

function lookupWithLocks(visit: Visit, request: RequestOf<Messages['lookup']>, from: PeerId): Awaitable<Found> {
  const { name, doubted, change } = request;
  return andThen(
    change && !doubted ? claim(visit, request, from) : undefined,
    (claimed) => claimed ?? lookupLocked(visit, name, doubted, from).then((binding) => ({ binding })),
  );
}

/** Looks a name up, with a range that covers it if `home` can have one. @returns `undefined` if it must be judged first. */
function claim(visit: Visit, request: RequestOf<Messages['lookup']>, home: PeerId): Awaitable<Found | undefined> {
  const { name, wantsMore } = request;
  const toChange = request.change === 'certain';
  const attempt = (directory: VirtualDirectory, grant: () => Awaitable<Found['range']>): Awaitable<Attempt> => {
    const { tokens, collisions, names } = directory;
    const held = tokens.ranges.covering(name);
    if (names.colliding.has(name) || looksLikeConflictName(name)) return { found: undefined };
    if (!held && !mayHaveName(directory, name, home, toChange))
      return { found: { binding: tell(directory, name, home) } };
    return andThen(held ? toWire(held) : grant(), (range) => {
      if (range && toChange) tokens.ranges.noteActive(home, visit.scope.nowMs() + WRITERS_PAUSE_MS);
      return range && { found: { binding: collisions.bindingOf(name), range } };
    });
  };
  const alone = (directory: VirtualDirectory) =>
    // A wide range is sent again only while no other name is locked: its holder may have given one up that is still on record.
    directory.tokens.ranges.covering(name)?.isOneName === false
      ? undefined
      : attempt(directory, () => grantNameAlone(directory, name, home));
  const amongAll = async (directory: VirtualDirectory) => {
    await directory.revalidate(name, home);
    return attempt(directory, () => grantRange(directory, name, home, visit.progress));
  };
  const claimed = andThen(visit.withName(name, alone, home), (first) =>
    first ? first.found : andThen(visit.withWhole(amongAll), (second) => second?.found),
  );
  if (!wantsMore) return claimed;
  return andThen(claimed, (found) =>
    found?.binding && found.range?.prefix === onlyName(name)
      ? visit.withWhole((directory) => ({ ...found, moreNames: grantOwnNames(directory, name, home) }))
      : found,
  );
}

async function lookupLocked(visit: Visit, name: Name, doubted: boolean, from: PeerId): Promise<Binding | undefined> {
  const { progress } = visit;
  const { binding, mayBeAlias } = await visit.withName(name, async (directory) => {
    const { names, collisions, verdictExpiry } = directory;
    if (doubted && (await directory.probe(name, names.homesOf(name)))) {
      // Another program has changed the store, so other names may be out of date too.
      directory.invalidate();
      await directory.tokens.recallNames([name])?.catch((error: unknown) => {
        directory.owedRecalls.addName(name);
        throw error;
      });
    }
    if (names.colliding.size === 0) return { binding: tell(directory, name, from), mayBeAlias: false };
    if (names.colliding.has(name)) {
      const { sinceMs } = verdictExpiry;
      await collisions.judge(collisions.dueOf([name], sinceMs), 'sample', progress);
      verdictExpiry.noteGiven([name], sinceMs);
    }
    return { binding: tell(directory, name, from), mayBeAlias: looksLikeConflictName(name) && !names.index.get(name) };
  });
  if (!mayBeAlias) return binding;
  // Which conflict names exist is known only once the colliding files have been compared in full.
  const due = ({ collisions, verdictExpiry }: VirtualDirectory) => collisions.dueForAlias(name, verdictExpiry.sinceMs);
  await visit.run((directory) => directory.collisions.compareAhead(due(directory), 'full', progress));
  return visit.withWhole(async (directory) => {
    if (doubted) await directory.probe(binding?.realName ?? name, binding?.homes ?? []);
    await directory.revalidate(name);
    const { sinceMs } = directory.verdictExpiry;
    await directory.collisions.judge(due(directory), 'full', progress);
    directory.verdictExpiry.noteGiven([name], sinceMs);
    return tell(directory, name, from);
  });
}
