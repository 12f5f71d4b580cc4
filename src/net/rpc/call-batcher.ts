import { Batcher } from '../../base/batcher';
import { type Clock, succeedsWithin } from '../../base/clock';
import { FsError, ignoring } from '../../base/errors';
import type { MessageHandlers } from './handlers';
import type { Message, ReplyOf } from './message';
import { type BatchedCalls, batchedCalls } from './messages/batched-calls';
import type { Handler, PeerId } from './rpc';

/** As many of the longest paths, each with its expected parent, fit a message. */
const MAX_CALLS = 128;
/** The share of `failureTimeout` for which a call may hold up the others, where it can be left unanswered. */
const WAIT_SHARE = 1 / 5;

const BY_SINGLE_ID = new Map(Object.values(batchedCalls).map((row) => [row.singleId, row]));

type Send = <Request, Reply>(
  peer: PeerId,
  message: Message<Request, Reply>,
  request: Request,
  onProgress?: () => void,
) => Promise<Reply>;
type Outcome = ReplyOf<BatchedCalls>['outcomes'][number];

interface Call {
  readonly peer: PeerId;
  readonly row: BatchedCalls;
  readonly request: unknown;
  readonly onProgress: (() => void) | undefined;
}

/** Sends and serves `batchedCalls`. A call leaves at once unless another of its group is on its way alone. */
export class CallBatcher {
  private readonly batcher: Batcher<string, Call, Outcome>;

  constructor(
    private readonly clock: Clock,
    private readonly failureTimeoutMs: number,
    private readonly handlers: MessageHandlers,
    private readonly send: Send,
  ) {
    this.batcher = new Batcher(clock, (_key, calls) => this.sendTogether(calls), MAX_CALLS);
  }

  call<Request, Reply>(peer: PeerId, message: Message<Request, Reply>, request: Request, onProgress?: () => void) {
    const row = BY_SINGLE_ID.get(message.id);
    const group = row?.groupOf(request);
    if (!row || group === undefined) return this.send(peer, message, request, onProgress);
    const alone = () => this.send(peer, message, request, onProgress).then((reply) => ({ reply }));
    return this.batcher
      .call(`${peer} ${row.id} ${group}`, { peer, row, request, onProgress }, alone)
      .then((outcome) => {
        if (outcome.failure) throw outcome.failure;
        return outcome.reply as Reply;
      });
  }

  /** Call for each message that gets a handler. */
  serve<Request, Reply>(message: Message<Request, Reply>, handler: Handler<Request, Reply>): void {
    const row = BY_SINGLE_ID.get(message.id);
    if (!row) return;
    this.handlers.add(row, async ({ requests }, call) => {
      if (requests.length > MAX_CALLS) throw new FsError('EINVAL', `a batch has at most ${MAX_CALLS} calls`);
      const outcomes: Outcome[] = requests.map(() => ({}));
      const serveOne = async (request: unknown, index: number) => {
        try {
          outcomes[index] = { reply: (await handler(request as Request, call)) ?? true };
        } catch (error) {
          outcomes[index] = { failure: this.handlers.failureFor(message.id, error) };
        }
        call.progress();
      };
      const served = Promise.all(requests.map(serveOne));
      await (row.mayRunTwice ? succeedsWithin(this.clock, this.failureTimeoutMs * WAIT_SHARE, served) : served);
      return { outcomes };
    });
  }

  private async sendTogether(calls: readonly Call[]): Promise<(Outcome | undefined)[]> {
    const { peer, row } = calls[0] as Call;
    const progress = () => calls.forEach(({ onProgress }) => onProgress?.());
    const sent = this.send(peer, row, { requests: calls.map(({ request }) => request) }, progress);
    const { outcomes = [] } = (await (row.mayRunTwice ? sent.catch(ignoring('EMSGSIZE')) : sent)) ?? {};
    return outcomes.map((outcome) => (outcome.reply === undefined && !outcome.failure ? undefined : outcome));
  }
}
