import type { Config } from '../../config/config';
import type { Address } from '../../base/host/address';
import { ConfigError, SetupError } from '../../base/errors';
import type { Log } from '../../base/log';
import type { ProcessId } from '../../base/host/processes';
import type { StagingChannel } from '../staging/protocol';
import type { NodeChannel } from './launcher';
import type { NodeAssignment, NodeOrder, NodeReport, NodeSpec } from './protocol';

type Answer<Type extends NodeReport['type']> = NodeReport & { readonly type: Type };

// A connection to an agent sends an order once for all its nodes if each is given the same object.
const DETACH: NodeOrder = { type: 'detach' };
const RELEASE: NodeOrder = { type: 'release' };
const FLUSH: NodeOrder = { type: 'flush' };
const STOP: NodeOrder = { type: 'stop' };

export function startOrderOf({ secret, ...config }: Config): NodeOrder {
  return { type: 'start', config, secretBase64: Buffer.from(secret).toString('base64') };
}

/** The launcher's end of one node's process. Each step fails with `SetupError` if the process ends instead. */
export class LaunchedNode {
  /** Resolves when the process is gone: with why, unless it stopped cleanly. */
  readonly ended: Promise<SetupError | undefined>;
  hasEnded = false;
  private failure: SetupError | undefined;
  private readonly tell: NodeChannel;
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

  async listen(assignment: Omit<NodeAssignment, keyof NodeSpec>): Promise<Address> {
    return (await this.ask({ type: 'listen', ...this.spec, ...assignment }, 'listening')).address;
  }

  async start(order: NodeOrder): Promise<void> {
    await this.ask(order, 'ready');
  }

  /** From now on the node outlives its launcher. It stops when the process `anchor` ends. */
  async detach(anchor?: ProcessId): Promise<void> {
    await this.ask(anchor ? { type: 'detach', anchor } : DETACH, 'detached');
  }

  release(): void {
    this.tell(RELEASE);
  }

  /** Has it warn of the policies that cover nothing. */
  async checkPolicies(): Promise<void> {
    await this.ask({ type: 'check-policies' }, 'checked-policies');
  }

  /** Whether, as this node sees it, there is a majority and no file is out of reach. */
  async isWhole(): Promise<boolean> {
    return (await this.ask({ type: 'assess' }, 'assessed')).isWhole;
  }

  /** Has it stop the nodes that joined later, which no launcher holds. */
  async dismissJoined(): Promise<void> {
    await this.ask({ type: 'dismiss-joined' }, 'dismissed-joined');
  }

  get stagingChannel(): StagingChannel {
    return {
      node: this.name,
      send: (message) => this.tell({ type: 'staging', message }),
      listen: (onMessage) => this.on('staging', ({ message }) => onMessage(message)),
      ended: this.ended,
    };
  }

  /** Unmounts and stops NFS, while its store goes on serving. A failure shows when it stops. */
  async flush(): Promise<void> {
    await this.ask(FLUSH, 'flushed').catch(() => undefined);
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

  private ask<Type extends NodeReport['type']>(order: NodeOrder, answer: Type): Promise<Answer<Type>> {
    this.tell(order);
    return new Promise((resolve, reject) => {
      this.on<Type>(answer, resolve);
      void this.ended.then((failure) =>
        reject(failure ?? new SetupError(`Node "${this.name}" was stopped while it started; start it again.`)),
      );
    });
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
