import { closeSync, openSync, readlinkSync } from 'node:fs';
import { mountTable } from '../base/host/mount-table';
import { procPath } from './portable-system';
import type { System } from './system';

/** The file systems that are mounted within a store. A new one covers a directory, and inotify says nothing of that. */
export class InnerMounts {
  private readonly table = openSync('/proc/self/mountinfo', 'r');
  private known: string | undefined;

  constructor(
    private readonly inline: System,
    private readonly root: number,
  ) {
    this.known = this.list();
  }

  /** Since the last call. The table is read only if the kernel says that it has changed. */
  haveChanged(): boolean {
    if (this.inline.hasPriorityEvent(this.table) !== 1) return false;
    const before = this.known;
    try {
      this.known = this.list();
    } catch {
      // Out of descriptors, for example.
      this.known = undefined;
    }
    return this.known === undefined || this.known !== before;
  }

  close(): void {
    closeSync(this.table);
  }

  private list(): string {
    const prefix = readlinkSync(procPath(this.root)).replace(/\/?$/, '/');
    const inner = mountTable().filter(({ mountPoint }) => mountPoint.startsWith(prefix));
    return inner.map(({ id, device, mountPoint }) => `${id} ${device} ${mountPoint}`).join('\n');
  }
}
