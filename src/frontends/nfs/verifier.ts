import { randomBytes } from 'node:crypto';
import { type Bytes, toBytes } from '../../base/path';
import type { OpenFile } from '../../federal/file-system';

const VERIFIER_BYTES = 8;
const MAX_UNCOMMITTED_FILES = 65_536;

interface Uncommitted {
  readonly homeIncarnation: number;
  writesUnderWay: number;
  writesDone: number;
}

/**
 * A client keeps what it wrote as UNSTABLE until a COMMIT answers with the same verifier, and otherwise sends it again.
 * So the verifier changes whenever such data may be lost. There is one for all files, as some clients keep only one.
 */
export class WriteVerifier {
  /** Only this class changes it. */
  current = toBytes(randomBytes(VERIFIER_BYTES));
  private readonly uncommitted = new Map<number, Uncommitted>();

  /** @returns the verifier from before the write, so that a loss during it counts. */
  async write(file: OpenFile, data: Uint8Array, offset: number): Promise<Bytes> {
    const { ino } = file.attributes;
    const { homeIncarnation } = file;
    this.checkHome(file);
    if (this.uncommitted.size >= MAX_UNCOMMITTED_FILES) this.change();
    const state = this.uncommitted.get(ino) ?? { homeIncarnation, writesUnderWay: 0, writesDone: 0 };
    this.uncommitted.set(ino, state);
    const verifier = this.current;
    state.writesUnderWay++;
    try {
      await file.write(data, offset);
      return verifier;
    } catch (error) {
      this.noteFailure(file);
      throw error;
    } finally {
      state.writesUnderWay--;
      state.writesDone++;
    }
  }

  async sync(file: OpenFile, dataOnly: boolean): Promise<void> {
    const { ino } = file.attributes;
    const state = this.uncommitted.get(ino);
    const writesCovered = state?.writesDone;
    try {
      await file.sync(dataOnly);
    } catch (error) {
      this.noteFailure(file);
      throw error;
    }
    this.checkHome(file);
    const isClean = state?.writesUnderWay === 0 && state.writesDone === writesCovered;
    if (isClean && this.uncommitted.get(ino) === state) this.uncommitted.delete(ino);
  }

  /** A write, flush or close failed, which may be how the failure of an earlier, buffered write shows. */
  noteFailure(file: OpenFile): void {
    if (this.uncommitted.has(file.attributes.ino)) this.change();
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
