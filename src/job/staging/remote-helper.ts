import { randomBytes } from 'node:crypto';
import type { OnKept } from './installer';
import {
  type Addressed,
  type JobResult,
  type HelperJob,
  PROGRESS_MS,
  type HelperReply,
  type HelperRequest,
  type TransferSetup,
  type StagingChannel,
} from './protocol';

interface HelperWatch {
  /** After which the helper is given up, as it is when its node is lost. */
  readonly silenceLimitMs: number;
  isLost(): boolean;
  onProgress(bytes: number): void;
  readonly onKept: OnKept;
}

/** The launcher's end of one node's helper, for one transfer. */
export class RemoteHelper {
  private readonly transferId = randomBytes(6).toString('base64');
  private readonly waiting = new Map<number, (answer: JobResult) => void>();
  private readonly watchdog: NodeJS.Timeout;
  private readonly gone: Promise<void>;
  private onGone: (() => void) | undefined;
  private refusal: JobResult | undefined;
  private lastId = 0;
  /** In ticks, so that a stall of this process counts as only one. */
  private silentTicks = 0;

  constructor(
    private readonly channel: StagingChannel,
    setup: TransferSetup,
    private readonly watch: HelperWatch,
  ) {
    this.gone = new Promise((resolve) => (this.onGone = resolve));
    this.watchdog = setInterval(() => {
      if (watch.isLost()) this.giveUp('it is lost');
      else if (++this.silentTicks * PROGRESS_MS > watch.silenceLimitMs) this.giveUp('its helper does not answer');
    }, PROGRESS_MS);
    channel.listen((message) => this.hear(message as Addressed<HelperReply>));
    void channel.ended.then(() => this.giveUp('it has ended'));
    this.send({ type: 'begin', ...setup });
  }

  /** Never fails: a helper that is gone answers that it has not done the job. */
  ask(job: HelperJob): Promise<JobResult> {
    if (this.refusal) return Promise.resolve(this.refusal);
    const id = ++this.lastId;
    this.send({ type: 'job', id, job });
    return new Promise((resolve) => this.waiting.set(id, resolve));
  }

  /** Cuts short the jobs under way. Resolves when the helper has cleaned up, or is given up. */
  end(): Promise<void> {
    if (!this.refusal) this.send({ type: 'end' });
    return this.gone;
  }

  giveUp(reason: string): void {
    if (this.refusal) return;
    this.send({ type: 'end' });
    this.refusal = { isDone: false, reason };
    clearInterval(this.watchdog);
    for (const resolve of this.waiting.values()) resolve(this.refusal);
    this.waiting.clear();
    this.onGone?.();
  }

  private send(request: HelperRequest): void {
    this.channel.send({ ...request, transferId: this.transferId });
  }

  private hear(reply: Addressed<HelperReply>): void {
    if (reply.transferId !== this.transferId) return;
    // A helper that has been given up may still have set a newer file aside, and the user must hear of it.
    if (reply.type === 'kept') return void this.watch.onKept(reply.path, reply.keptAs);
    if (this.refusal) return;
    this.silentTicks = 0;
    if (reply.type === 'progress') {
      this.watch.onProgress(reply.bytes);
    } else if (reply.type === 'gone') {
      this.giveUp(reply.reason);
    } else {
      this.waiting.get(reply.id)?.(reply.answer);
      this.waiting.delete(reply.id);
    }
  }
}
