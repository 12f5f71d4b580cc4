import type { Context } from '../../cluster/context';
import type { Store } from '../../store/store';
import { Applied } from './secondary/applied';
import { Catalog } from './catalog';
import { serveDebts } from './failover/creditor';
import { Disk } from './disk';
import { FolderMirror } from './primary/folder-mirror';
import { Intents } from './intents';
import type { JournalFile } from './journal/file';
import { Journal } from './journal/journal';
import { Keeper } from './inventory/keeper';
import { Ledger } from './failover/ledger';
import { Marks } from './inventory/marks';
import { Mirror } from './primary/mirror';
import { NameMirror } from './primary/name-mirror';
import { Partners } from './partners';
import type { ReplicaParts } from './parts';
import { ReplicatedStore } from './replicated-store';
import { RollForward } from './failover/roll-forward';
import { Secondary } from './secondary/secondary';
import { serveFolders } from './secondary/secondary-folders';
import { Succession } from './failover/succession';
import { Sweep } from './sweep';
import { Wants } from './primary/wants';

/** What the home knows of the files that are open at this node. */
export interface OpenFiles {
  readonly isOpen: (ino: number) => boolean;
  /** This node is no longer sure to be the file's primary. */
  readonly closeAll: (ino: number) => void;
}

/** What must be read from a store before its node has a view. */
export interface StoreFacts {
  readonly device: bigint;
  readonly journalFile: JournalFile;
}

export interface Replicas extends ReplicaParts {
  readonly store: ReplicatedStore;
  readonly mirror: Mirror;
  readonly folders: FolderMirror;
  readonly names: NameMirror;
  readonly keeper: Keeper;
  /** Ends the work in the background, and fails what waits for another node. */
  stop(): Promise<void>;
}

/** Puts the keeping of copies between a node's store and its home. */
export function keepReplicas(
  context: Context,
  plain: Store,
  { device, journalFile }: StoreFacts,
  openFiles: OpenFiles,
): Replicas {
  const [catalog, ledger, intents] = [new Catalog(context, device), new Ledger(context), new Intents()];
  const partners: Partners = new Partners(context, () => journal.flush());
  const journal = new Journal(context, journalFile, { catalog, ledger, intents }, () => partners.view);
  const marks = new Marks(context, catalog);
  const parts: ReplicaParts = {
    context,
    catalog,
    marks,
    disk: new Disk(context, plain, catalog, openFiles.isOpen, journal),
    partners,
    wants: new Wants(context, marks),
    ledger,
    intents,
    journal,
    applied: new Applied(context),
    isOpen: openFiles.isOpen,
  };
  const mirror = new Mirror(parts);
  const folders = new FolderMirror(parts, mirror);
  const names = new NameMirror(parts, mirror, folders);
  // A primary that hands over has recalled its tokens, so only locks remain to be reclaimed.
  const secondary = new Secondary(parts, (copy, hasLocks) =>
    succession.promote(copy, 0, hasLocks ? 2 * succession.graceMs() : 0),
  );
  const rollForward = new RollForward(context, catalog, parts.disk, parts.partners, secondary);
  const succession: Succession = new Succession(parts, mirror, rollForward, openFiles.closeAll);
  const sweep = new Sweep(parts, mirror, folders);
  serveFolders(parts);
  serveDebts(parts, mirror);
  return {
    ...parts,
    store: new ReplicatedStore(parts, mirror, names, folders),
    mirror,
    folders,
    names,
    keeper: new Keeper(context),
    async stop() {
      parts.partners.isClosed = true;
      mirror.close();
      await sweep.close();
      await partners.sorted();
      for (const copy of catalog.copies.values()) {
        if (copy.role === 'incoming') await parts.disk.changing(() => parts.disk.discard(copy)).catch(() => undefined);
        else if (copy.file) await parts.disk.closeFileOf(copy);
      }
      await parts.disk.close();
      await journal.close();
    },
  };
}
