import { type AttributeChanges, MAX_IO_BYTES } from '../core/attributes';
import { ignoring } from '../core/errors';
import { allFinished } from '../core/locks';
import type { LocalStat, StoreFile } from '../store/store';
import { markOf } from './catalog';
import type { Mirror } from './mirror';
import type { ReplicaParts } from './parts';
import type { Copy } from './records';

/** An open file of this store, whose changes reach its other copies. It may get its first copy while it is open. */
export class ReplicatedFile implements StoreFile {
  private local: LocalStat | undefined;
  private known: Copy | undefined;
  private isClosed = false;

  /** @param isBorrowed The descriptor is the record's, and outlives this. */
  constructor(
    private readonly parts: ReplicaParts,
    private readonly mirror: Mirror,
    private readonly file: StoreFile,
    private isBorrowed = false,
  ) {}

  get fd(): number | undefined {
    return this.file.fd;
  }

  /** Known once `stat` has been called. */
  get copy(): Copy | undefined {
    if (this.known?.role === 'released') this.known = undefined;
    return (this.known ??= this.local && this.parts.catalog.copyOf(this.local));
  }

  async stat(): Promise<LocalStat> {
    const stat = (this.local = await this.file.stat());
    const { copy } = this;
    if (!copy) return this.parts.catalog.renumbered(stat);
    await this.parts.partners.confirm(copy);
    return copy.describe(stat);
  }

  /** If the file has no name left: its record, which takes this descriptor over unless it has one. Call under its gate. */
  async enrolIfNameless(): Promise<Copy | undefined> {
    const { catalog, context } = this.parts;
    const stat = (this.local = await this.file.stat());
    if (stat.nlink > 0 || this.isClosed) return undefined;
    let { copy } = this;
    if (!copy) {
      copy = catalog.add(catalog.lineageOf(catalog.renumbered(stat)), 'file', 'primary');
      catalog.bind(copy, stat);
      copy.holders = [{ node: context.rpc.self, mark: markOf(stat), origin: 'found' }];
    }
    this.isBorrowed ||= !copy.file;
    copy.file ??= this.file;
    this.mirror.warm(copy);
    return copy;
  }

  read(buffer: Uint8Array, offset: number): Promise<number> {
    return this.confirmed(this.file.read(buffer, offset));
  }

  seek(offset: number, target: 'data' | 'hole'): Promise<number> {
    return this.confirmed(this.file.seek(offset, target));
  }

  write(data: Uint8Array, at: number | 'end', operation = 0): Promise<void> {
    const { copy, file } = this;
    if (!copy) return file.write(data, at);
    return this.mirror.change(copy, operation, file, async ({ size }) => {
      const offset = at === 'end' ? size : at;
      await file.write(data, at).catch(async (error: unknown) => {
        // What a full disk took of it must not stay on one holder alone.
        if (offset >= size) await file.setAttributes({ size }).catch(ignoring('EINVAL', 'EIO'));
        else await this.mirror.drop(copy, copy.secondaries);
        throw error;
      });
      return { offset, data };
    });
  }

  setAttributes(changes: AttributeChanges, operation = 0): Promise<void> {
    const { copy, file } = this;
    if (!copy) return file.setAttributes(changes);
    return this.mirror.change(copy, operation, file, () => file.setAttributes(changes).then(() => ({})));
  }

  allocate(offset: number, length: number, mode: number, operation = 0): Promise<void> {
    const { copy, file } = this;
    if (!copy) return file.allocate(offset, length, mode);
    const allocation = { offset, length, mode };
    return this.mirror.change(copy, operation, file, () =>
      file.allocate(offset, length, mode).then(() => ({ allocation })),
    );
  }

  /** The secondaries get the bytes as a write. */
  async copyFrom(source: StoreFile, offset: number, length: number, operation = 0): Promise<number> {
    const { copy, file } = this;
    if (!copy) return file.copyFrom(source, offset, length);
    const buffer = Buffer.allocUnsafe(Math.min(length, MAX_IO_BYTES));
    const data = buffer.subarray(0, await source.read(buffer, offset));
    await this.mirror.change(copy, operation, file, async () => {
      const count = await file.copyFrom(source, offset, data.length);
      if (count < data.length) await file.write(data.subarray(count), offset + count);
      return { offset, data };
    });
    return data.length;
  }

  async sync(dataOnly: boolean): Promise<void> {
    const { copy, file } = this;
    if (copy) await this.parts.partners.confirm(copy);
    await (copy ? allFinished([file.sync(dataOnly), this.mirror.sync(copy, dataOnly)]) : file.sync(dataOnly));
  }

  close(): Promise<void> {
    this.isClosed = true;
    return this.isBorrowed ? Promise.resolve() : this.file.close();
  }

  private confirmed<T>(work: Promise<T>): Promise<T> {
    const { copy } = this;
    if (!copy) return work;
    return work.then(async (result) => {
      await this.parts.partners.confirm(copy);
      return result;
    });
  }
}
