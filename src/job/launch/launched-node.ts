import { ConfigError, SetupError } from '../../base/errors';
import type { Log } from '../../base/log';
import type { StagingChannel } from '../staging/protocol';
import type { NodeChannel, NodeOrder, NodeReport, NodeSpec } from './protocol';

type Answer<Type extends NodeReport['type']> = NodeReport & { readonly type: Type };
type AnsweredOrder = NodeOrder & { readonly type: NodeReport['type'] };

// A connection to an agent sends an order once for all its nodes if each is given the same object.
const STOP: NodeOrder = { type: 'stop' };

/** The launcher's end of one node's process. */
export class LaunchedNode {
  /** Resolves when the process is gone: with why, unless it stopped cleanly. */
  readonly ended: Promise<SetupError | undefined>;
  readonly tell: NodeChannel;
  hasEnded = false;
  private failure: SetupError | undefined;
  private readonly awaited = new Map<NodeReport['type'], (report: NodeReport) => void>();

  constructor(
    readonly spec: NodeSpec,
    open: (hear: (report: NodeReport) => void) => NodeChannel,
    private readonly log: Log,
  ) {
    this.ended = new Promise((resolve) => {
      this.on('ended', ({ failure }) => {
        this.hasEnded = true;
        resolve(failure === undefined ? undefined : (this.failure ?? new SetupError(failure)));
      });
    });
    this.tell = open((report) => this.hear(report));
  }

  get name(): string {
    return this.spec.node.name;
  }

  /** Resolves with the node's answer. @throws SetupError if the process ends instead. */
  ask<Order extends AnsweredOrder>(order: Order): Promise<Answer<Order['type']>> {
    this.tell(order);
    return new Promise((resolve, reject) => {
      this.on<Order['type']>(order.type, resolve);
      void this.ended.then((failure) =>
        reject(failure ?? new SetupError(`Node "${this.name}" was stopped while it started; start it again.`)),
      );
    });
  }

  get stagingChannel(): StagingChannel {
    return {
      node: this.name,
      send: (message) => this.tell({ type: 'staging', message }),
      listen: (onMessage) => this.on('staging', ({ message }) => onMessage(message)),
      ended: this.ended,
    };
  }

  async stop(limitMs: number): Promise<SetupError | undefined> {
    this.tell(STOP);
    const timer = setTimeout(() => {
      this.tell({ type: 'kill' });
      this.hear({ type: 'ended', failure: `Node "${this.name}" did not stop in time and was killed; check its disk.` });
    }, limitMs);
    return this.ended.finally(() => clearTimeout(timer));
  }

  private on<Type extends NodeReport['type']>(type: Type, listener: (answer: Answer<Type>) => void): void {
    this.awaited.set(type, listener as (report: NodeReport) => void);
  }

  private hear(report: NodeReport): void {
    if (report.type === 'log') this.log(report.level, `${this.name}: ${report.message}`);
    else if (report.type === 'failed') this.failure ??= this.errorOf(report);
    else this.awaited.get(report.type)?.(report);
  }

  private errorOf({ message, isUsersFault }: Answer<'failed'>): SetupError {
    const { host } = this.spec;
    // What is wrong on one host of a cluster is that host's failure, whoever is to blame.
    if (host !== undefined) return new SetupError(`On ${host}: ${message}`);
    return new (isUsersFault ? ConfigError : SetupError)(message);
  }
}
