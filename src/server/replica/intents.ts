import { type Bytes, isPath, isWithin, type Path } from '../../base/path';
import { isIntact } from '../../cluster/epochs';
import type { View } from '../../cluster/membership';
import type { Intent } from '../../net/rpc/messages/fields';
import type { NodeId } from '../../net/rpc/rpc';

export interface DirectoryRename {
  readonly from: Path;
  readonly to: Path;
}

export interface HeldIntent {
  readonly intent: Intent;
  /** The primary that is carrying it out, and goes on in a new view. Absent for a manager, which does not. */
  readonly primary: { readonly node: NodeId; readonly epoch: number } | undefined;
  journalKey: number;
  isClosed: boolean;
}

/**
 * An intent describes a rename that takes several nodes. Each holds it until the rename has ended, so that the others
 * can finish it if one is lost. These are the ones that this node holds.
 */
export class Intents {
  onChange: (held: HeldIntent) => void = () => undefined;
  private readonly held = new Map<string, HeldIntent>();
  private restored: HeldIntent[] = [];

  hold(intent: Intent, primary?: HeldIntent['primary']): void {
    const key = keyOf(intent.id, primary?.node);
    const [held, earlier] = [{ intent, primary, journalKey: 0, isClosed: false }, this.held.get(key)];
    this.held.set(key, held);
    this.onChange(held);
    if (earlier) this.close(earlier);
  }

  drop(id: number, primary?: NodeId): Intent | undefined {
    const held = this.held.get(keyOf(id, primary));
    if (held) this.close(held);
    return held?.intent;
  }

  /** The intents that nobody is carrying out in `view`. */
  orphans(view: View): Intent[] {
    return [...this.held.values()].flatMap((held) => (isOrphan(held, view) ? held.intent : []));
  }

  dropOrphans(id: number, view: View): void {
    for (const held of this.held.values()) if (held.intent.id === id && isOrphan(held, view)) this.close(held);
  }

  /** For a node that was voted out. The others have finished its intents, and their paths may be in use again. */
  clear(): void {
    for (const held of this.held.values()) this.close(held);
  }

  /** Holds one from the journal. */
  restore(intent: Intent): void {
    this.hold(intent);
    this.restored = [...this.held.values()];
  }

  clearRestored(): void {
    for (const held of this.restored.splice(0)) if (!held.isClosed) this.close(held);
  }

  directoryMoves(): DirectoryRename[] {
    return [...this.held.values()].flatMap(({ intent: { from, to, isDirectory } }) =>
      isDirectory ? { from, to } : [],
    );
  }

  private close(held: HeldIntent): void {
    const key = keyOf(held.intent.id, held.primary?.node);
    if (this.held.get(key) === held) this.held.delete(key);
    held.isClosed = true;
    this.onChange(held);
  }
}

/** `path`, and then where it lies on the other side of each of `moves`, any of which may or may not have happened. */
export function pathsAcross(moves: readonly DirectoryRename[], path: Path): Path[] {
  const others = moves.flatMap(({ from, to }) => {
    if (isWithin(path, from)) return (to + path.slice(from.length)) as Bytes;
    return isWithin(path, to) ? ((from + path.slice(to.length)) as Bytes) : [];
  });
  return [...new Set([path, ...others.filter(isPath)])];
}

function keyOf(id: number, primary: NodeId | undefined): string {
  return `${id} ${primary ?? ''}`;
}

function isOrphan({ primary }: HeldIntent, view: View): boolean {
  return !primary || !isIntact(view, primary.node, primary.epoch);
}
