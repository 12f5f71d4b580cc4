import { randomBytes } from 'node:crypto';
import { FsError } from '../../base/errors';
import type { Attributes, SyncMode } from '../../base/files/attributes';
import { type Bytes, toBytes } from '../../base/path';
import { type OpenFile, writeThrough } from '../../federal/file-system';

const VERIFIER_BYTES = 8;
const MAX_UNCOMMITTED_FILES = 65_536;

interface Uncommitted {
  readonly homeIncarnation: number;
  writesUnderWay: number;
  writesDone: number;
}

export interface Written {
  readonly attributes: Attributes;
  readonly verifier: Bytes;
}

/**
 * A client keeps what it wrote as UNSTABLE until a COMMIT answers with the same verifier, and otherwise sends it again.
 * So the verifier changes whenever such data may be lost. There is one for all files, as some clients keep only one.
 */
export class WriteVerifier {
  /** Only this class changes it. */
  current = toBytes(randomBytes(VERIFIER_BYTES));
  private readonly uncommitted = new Map<number, Uncommitted>();

  /** @returns the attributes after the write, and the verifier from before it, so that a loss during it counts. */
  async write(file: OpenFile, data: Uint8Array, offset: number, sync: SyncMode): Promise<Written> {
    const { ino } = file.attributes;
    const { homeIncarnation } = file;
    this.checkHome(file);
    if (this.uncommitted.size >= MAX_UNCOMMITTED_FILES) this.change();
    const state = this.uncommitted.get(ino) ?? { homeIncarnation, writesUnderWay: 0, writesDone: 0 };
    this.uncommitted.set(ino, state);
    const verifier = this.current;
    const writesCovered = state.writesDone + 1;
    let attributes;
    state.writesUnderWay++;
    try {
      attributes = await writeThrough(file, data, offset, sync);
    } catch (error) {
      this.noteFailure(file);
      throw error;
    } finally {
      state.writesUnderWay--;
      state.writesDone++;
    }
    if (sync === 'none') return { attributes, verifier };
    this.noteSynced(file, state, writesCovered);
    if (verifier !== this.current) throw new FsError('EIO', 'a write may be lost before its sync');
    return { attributes, verifier };
  }

  async sync(file: OpenFile, dataOnly: boolean): Promise<void> {
    const state = this.uncommitted.get(file.attributes.ino);
    const writesCovered = state?.writesDone;
    try {
      await file.sync(dataOnly);
    } catch (error) {
      this.noteFailure(file);
      throw error;
    }
    this.noteSynced(file, state, writesCovered);
  }

  /** A write, flush or close failed, which may be how the failure of an earlier, buffered write shows. */
  noteFailure(file: OpenFile): void {
    if (this.uncommitted.has(file.attributes.ino)) this.change();
  }

  private noteSynced(file: OpenFile, state: Uncommitted | undefined, writesCovered: number | undefined): void {
    const { ino } = file.attributes;
    this.checkHome(file);
    const isClean = state?.writesUnderWay === 0 && state.writesDone === writesCovered;
    if (isClean && this.uncommitted.get(ino) === state) this.uncommitted.delete(ino);
  }

  private checkHome(file: OpenFile): void {
    const state = this.uncommitted.get(file.attributes.ino);
    if (state && state.homeIncarnation !== file.homeIncarnation) this.change();
  }

  /** Clients now send again all that is uncommitted, so none of it needs watching. */
  private change(): void {
    this.current = toBytes(randomBytes(VERIFIER_BYTES));
    this.uncommitted.clear();
  }
}
