import { andThen, type Awaitable, runSteps, type Steps, wait } from '../../base/awaitable';
import type { AttributeChanges, Attributes, SyncMode } from '../../base/files/attributes';
import type { ByteMask } from '../../base/files/byte-mask';
import type { Piece } from '../../base/files/pieces';
import type { Stripe } from '../../base/files/stripe';
import { toHomeFiles, type WriteToken } from '../../net/rpc/messages/home-files';
import type { NodeId } from '../../net/rpc/rpc';
import type { ChangeNotifier } from '../change-notifier';
import { checkWriteRange } from '../file-system';
import type { Retrier } from '../names/retrier';
import type { OpenState } from './open-state';
import type { WriteTarget } from './write-behind';

/** Orders an open file's writes and other changes, and keeps the failure of one that was held back for the next call. */
export class FileWrites implements WriteTarget {
  private failure: { error: unknown } | undefined;
  private isUnited: boolean;
  /** This handle has made the file, and has neither changed nor flushed it yet. */
  private isNew: boolean;
  private uniting: Promise<void> | undefined;

  constructor(
    private readonly retrier: Pick<Retrier, 'newOperation'>,
    private readonly notifier: ChangeNotifier,
    private readonly state: OpenState,
  ) {
    this.isUnited = state.opening.beforeWriting === undefined;
    this.isNew = state.opening.created;
  }

  get home(): NodeId {
    return this.state.home;
  }

  write(data: Uint8Array, offset: number | 'end'): Awaitable<void> {
    const write = () => {
      const { writeBehind } = this.state;
      this.draftIfNew();
      return writeBehind ? writeBehind.write(this, data, offset) : andThen(this.send(data, offset), () => undefined);
    };
    return andThen(this.state.begin('write'), () => {
      this.reportFailure();
      checkWriteRange(data, offset);
      if (data.length === 0) return;
      return andThen(this.isUnited ? undefined : this.unite(), () => this.notifier.changingFile(this.state.ino, write));
    });
  }

  writeThrough(data: Uint8Array, offset: number, sync: SyncMode): Awaitable<Attributes> {
    return runSteps(this.writingThrough(data, offset, sync));
  }

  private *writingThrough(data: Uint8Array, offset: number, sync: SyncMode): Steps<Attributes> {
    yield* wait(this.state.begin('write'));
    this.reportFailure();
    checkWriteRange(data, offset);
    const request = { operation: this.retrier.newOperation(), offset, sync, data };
    const { attributes } = yield* wait(this.changing(() => this.state.link.call(toHomeFiles.writeThrough, request)));
    this.reportFailure();
    return attributes;
  }

  async writeMasked(data: Uint8Array, offset: number, mask: ByteMask): Promise<void> {
    await this.state.begin('write');
    this.reportFailure();
    const operation = this.retrier.newOperation();
    await this.changing(() => this.state.link.call(toHomeFiles.writeMasked, { operation, offset, mask, data }));
  }

  send(
    data: Uint8Array,
    offset: number | 'end',
    wantedStripe?: Stripe,
    changes?: AttributeChanges,
  ): Awaitable<WriteToken> {
    const operation = this.retrier.newOperation();
    const at = offset === 'end' ? undefined : offset;
    return this.state.link.call(toHomeFiles.write, { operation, offset: at, wantedStripe, changes, data });
  }

  sendPieces(
    data: Uint8Array,
    pieces: readonly Piece[],
    within: Stripe,
    wantedStripe?: Stripe,
    changes?: AttributeChanges,
  ): Awaitable<WriteToken> {
    const operation = this.retrier.newOperation();
    return this.state.link.call(toHomeFiles.writePieces, { operation, pieces, within, wantedStripe, changes, data });
  }

  /** @returns the attributes that `changes` will leave, or `undefined` if they cannot be held back. */
  holdChanges(changes: AttributeChanges): Awaitable<Attributes | undefined> {
    const { state } = this;
    if (!state.writeBehind || !state.opening.created || state.opening.access === 'read') return undefined;
    return andThen(state.begin('write'), () => {
      this.draftIfNew();
      if (!state.writeBehind?.mayHold(changes)) return undefined;
      return this.notifier.changingFile(state.ino, () => state.writeBehind?.holdChanges(this, changes));
    });
  }

  /** Begins a flush. Whatever changes the attributes after one may be followed by no other. */
  drained(): Awaitable<void> {
    this.isNew = false;
    this.state.writeBehind?.endDraft();
    return this.state.drained();
  }

  fail(error: unknown): void {
    this.failure ??= { error };
  }

  /** Runs a change at the home, after all earlier writes. */
  changing<T>(work: () => Awaitable<T>): Awaitable<T> {
    this.isNew = false;
    const begun = this.state.cachedOpen ? this.state.linked().then(() => undefined) : this.state.begin();
    const united = andThen(begun, () => (this.isUnited ? undefined : this.unite()));
    return andThen(united, () =>
      this.notifier.changingFile(this.state.ino, () => this.state.writeBehind?.changing(work) ?? work()),
    );
  }

  /** @throws the first failure since the last report. */
  reportFailure(): void {
    const { failure } = this;
    this.failure = undefined;
    if (failure) throw failure.error;
  }

  /** A new file of this node's own that has copies gets its token at once, or its first write would wait for them. */
  private draftIfNew(): void {
    if (!this.isNew) return;
    this.isNew = false;
    const { writeBehind, link, opening } = this.state;
    if (link.isLocal) writeBehind?.beginDraft(this, opening.attributes, () => link.call(toHomeFiles.beginWriting, {}));
  }

  private async unite(): Promise<void> {
    this.uniting ??= this.state.opening.beforeWriting?.().finally(() => (this.uniting = undefined));
    await this.uniting;
    this.isUnited = true;
    this.state.attachIfRemote();
  }
}
