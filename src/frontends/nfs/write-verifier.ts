import { randomBytes } from 'node:crypto';
import { type Awaitable, runSteps, type Steps, wait } from '../../base/awaitable';
import { FsError } from '../../base/errors';
import type { Attributes, SyncMode } from '../../base/files/attributes';
import { type Bytes, toBytes } from '../../base/path';
import type { OpenFile, WriteResult } from '../../federal/file-system';

const VERIFIER_BYTES = 8;
const MAX_UNCOMMITTED_FILES = 65_536;

interface Uncommitted {
  /** Unknown until a write has been answered. */
  homeIncarnation: number | undefined;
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

  /**
   * Runs a write, which may decline.
   * @returns the attributes after it, and the verifier from before it, so that a loss during it counts.
   */
  write(ino: number, sync: SyncMode, work: () => Awaitable<WriteResult>): Awaitable<Written>;
  write(ino: number, sync: SyncMode, work: () => Awaitable<WriteResult | undefined>): Awaitable<Written | undefined>;
  write(ino: number, sync: SyncMode, work: () => Awaitable<WriteResult | undefined>): Awaitable<Written | undefined> {
    return runSteps(this.writing(ino, sync, work));
  }

  private *writing(
    ino: number,
    sync: SyncMode,
    work: () => Awaitable<WriteResult | undefined>,
  ): Steps<Written | undefined> {
    if (this.uncommitted.size >= MAX_UNCOMMITTED_FILES) this.change();
    const state = this.uncommitted.get(ino) ?? { homeIncarnation: undefined, writesUnderWay: 0, writesDone: 0 };
    this.uncommitted.set(ino, state);
    const verifier = this.current;
    const writesCovered = state.writesDone + 1;
    let result;
    state.writesUnderWay++;
    try {
      result = yield* wait(work());
    } catch (error) {
      this.noteFailure(ino);
      throw error;
    } finally {
      state.writesUnderWay--;
      state.writesDone++;
    }
    if (!result) return undefined;
    this.checkHome(ino, result.homeIncarnation);
    state.homeIncarnation = result.homeIncarnation;
    if (sync !== 'none') {
      if (verifier !== this.current) throw new FsError('EIO', 'a write may be lost before its sync');
      this.noteSynced(ino, state, writesCovered);
    }
    return { attributes: result.attributes, verifier };
  }

  async sync(file: OpenFile, dataOnly: boolean): Promise<void> {
    const { ino } = file.attributes;
    const state = this.uncommitted.get(ino);
    const writesCovered = state?.writesDone;
    try {
      await file.sync(dataOnly);
    } catch (error) {
      this.noteFailure(ino);
      throw error;
    }
    this.checkHome(ino, file.homeIncarnation);
    this.noteSynced(ino, state, writesCovered);
  }

  /** A write, flush or close failed, which may be how the failure of an earlier, buffered write shows. */
  noteFailure(ino: number): void {
    if (this.uncommitted.has(ino)) this.change();
  }

  private noteSynced(ino: number, state: Uncommitted | undefined, writesCovered: number | undefined): void {
    const isClean = state?.writesUnderWay === 0 && state.writesDone === writesCovered;
    if (isClean && this.uncommitted.get(ino) === state) this.uncommitted.delete(ino);
  }

  private checkHome(ino: number, homeIncarnation: number): void {
    if ((this.uncommitted.get(ino)?.homeIncarnation ?? homeIncarnation) !== homeIncarnation) this.change();
  }

  /** Clients now send again all that is uncommitted, so none of it needs watching. */
  private change(): void {
    this.current = toBytes(randomBytes(VERIFIER_BYTES));
    this.uncommitted.clear();
  }
}
