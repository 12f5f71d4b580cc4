// A launcher and a node talk in lines of JSON on the node's standard streams, which ssh and srun carry as well as a pipe
// does. So no port is fixed in advance, and the secret is in no argument or variable.
import type { Readable, Writable } from 'node:stream';
import type { Config, NodeConfig, TransportChoice } from '../../config/config';
import type { Address } from '../../base/host/address';
import type { LogLevel } from '../../base/log';
import type { ProcessId } from '../../base/host/processes';
import type { NetworkChoice } from './remote/network';

/** A node, and where it runs. */
export interface NodeSpec {
  readonly node: NodeConfig;
  /** As ssh or Slurm knows it. Absent for a node that this process starts itself. */
  readonly host?: string | undefined;
  /** If present, the node finds its own address by it. */
  readonly network?: NetworkChoice | undefined;
  /**
   * A voter without a store, which breaks ties between halves of the nodes. It is a process apart, so it can outlive
   * `up`.
   */
  readonly isWitness?: boolean | undefined;
}

export interface NodeAssignment extends NodeSpec {
  readonly transport: TransportChoice;
  readonly logLevel: LogLevel;
  /** The private folder, which has the same path on every host. */
  readonly folder: string;
}

/** Roughly in this order. The end of input, unless `detach` came first, stops the node too. */
export type NodeOrder =
  | ({ readonly type: 'listen' } & NodeAssignment)
  | { readonly type: 'start'; readonly config: Omit<Config, 'secret'>; readonly secretBase64: string }
  | { readonly type: 'staging'; readonly message: unknown }
  // From now on it outlives its launcher. With `anchor`, it stops by itself once that process has ended.
  | { readonly type: 'detach'; readonly anchor?: ProcessId | undefined }
  // It warns of the policies that cover nothing.
  | { readonly type: 'check-policies' }
  // It says whether, as it sees it, there is a majority and no file is out of reach.
  | { readonly type: 'assess' }
  // It stops the nodes that joined later, which no launcher holds.
  | { readonly type: 'dismiss-joined' }
  // On `flush` it unmounts and stops NFS, while its store goes on serving. A failure shows when it stops.
  | { readonly type: 'flush' | 'stop' }
  // The channel itself obeys these. After `release`, neither process keeps the other alive.
  | { readonly type: 'release' | 'kill' };

/** The answer to an order has the order's type. */
export type NodeReport =
  | { readonly type: 'listen'; readonly address: Address }
  | { readonly type: 'start' | 'check-policies' | 'detach' | 'flush' | 'dismiss-joined' | 'stopped' }
  | { readonly type: 'assess'; readonly isWhole: boolean }
  | { readonly type: 'staging'; readonly message: unknown }
  | { readonly type: 'failed'; readonly message: string; readonly isUsersFault: boolean }
  | { readonly type: 'log'; readonly level: LogLevel; readonly message: string }
  // The channel's last word. `failure` is a sentence, unless the node stopped cleanly.
  | { readonly type: 'ended'; readonly failure?: string | undefined };

export const LAUNCHER_KINDS = ['local', 'ssh', 'slurm'] as const;

/** How the hosts are reached. */
export type LaunchRoute = { readonly kind: 'local' | 'ssh' } | { readonly kind: 'slurm'; readonly jobId: string };

/** Gives one node its orders. */
export type NodeChannel = (order: NodeOrder) => void;

/** `up` and `run` start nodes, and `down` attaches to those that `up` left. */
export type LaunchMode = 'start' | 'attach';

export function startOrderOf({ secret, ...config }: Config): Extract<NodeOrder, { type: 'start' }> {
  return { type: 'start', config, secretBase64: Buffer.from(secret).toString('base64') };
}

export function configIn({ config, secretBase64 }: Extract<NodeOrder, { type: 'start' }>): Config {
  return { ...config, secret: Buffer.from(secretBase64, 'base64') };
}

export function send(stream: Writable, message: { readonly type: string }): void {
  stream.write(`${JSON.stringify(message)}\n`);
}

export function receiveLines(stream: Readable, onLine: (line: string) => void): void {
  let partial = '';
  stream.setEncoding('utf8').on('data', (text: string) => {
    const lines = text.split('\n');
    lines[0] = partial + (lines[0] ?? '');
    partial = lines.pop() ?? '';
    for (const line of lines) onLine(line);
  });
}

/** Lines that are not messages, such as those of a preloaded module, are passed over. */
export function receive(stream: Readable, onMessage: (message: unknown) => void): void {
  receiveLines(stream, (line) => {
    if (line.startsWith('{"type":')) onMessage(JSON.parse(line));
  });
}
