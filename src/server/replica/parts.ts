import type { Context } from '../../cluster/context';
import type { Applied } from './secondary/applied';
import type { Catalog } from './catalog';
import type { Disk } from './disk';
import type { Intents } from './intents';
import type { Journal } from './journal/journal';
import type { Ledger } from './failover/ledger';
import type { Marks } from './inventory/marks';
import type { Partners } from './partners';
import type { Wants } from './primary/wants';

/** The state that the code of this folder shares. */
export interface ReplicaParts {
  readonly context: Context;
  readonly catalog: Catalog;
  readonly disk: Disk;
  readonly partners: Partners;
  readonly marks: Marks;
  readonly wants: Wants;
  readonly ledger: Ledger;
  readonly intents: Intents;
  readonly journal: Journal;
  readonly applied: Applied;
  /** Whether any process has the file open at this node. */
  readonly isOpen: (ino: number) => boolean;
}
