// What a launcher and the agent on each host say to each other. They pass on orders and reports, unread.
import type { Writable } from 'node:stream';
import type { LaunchMode, NodeOrder, NodeReport, NodeSpec } from '../protocol';
import { orUndefined } from '../../../base/errors';

/** The word after `fedfs` that runs an agent. Users never type it. */
export const AGENT_COMMAND = 'launch-agent';

/** srun gives its input to every host, so each of these says whom it is for. */
export type ToAgent =
  | {
      readonly type: 'open';
      /** Slurm's name for the host. Over ssh there is only one to hear it. */
      readonly slurmHost: string | undefined;
      readonly launchMode: LaunchMode;
      readonly spec: NodeSpec;
      readonly folder: string;
    }
  | { readonly type: 'order'; readonly to: readonly string[]; readonly order: NodeOrder }
  | { readonly type: 'clear-mounts'; readonly source: string }
  | { readonly type: 'ping' };

export type FromAgent =
  | { readonly type: 'hello'; readonly version: string }
  | { readonly type: 'report'; readonly from: string; readonly report: NodeReport }
  | { readonly type: 'cleared-mounts'; readonly paths: readonly string[]; readonly errors: readonly string[] }
  | { readonly type: 'pong' };

/** srun mixes the output of all hosts, and keeps a line whole only up to 1,024 bytes. */
const PIECE_BYTES = 700;
/** Not anchored: a login script may have left a line unfinished. */
const PIECE = /fedfs-agent (\S+) ([+.])(.*)$/;

export function sendInPieces(stream: Writable, sender: string, message: FromAgent): void {
  const escape = (character: string) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  const text = JSON.stringify(message).replace(/[^ -~]/g, escape);
  for (let start = 0; start < text.length; start += PIECE_BYTES) {
    const end = start + PIECE_BYTES;
    stream.write(`fedfs-agent ${sender} ${end < text.length ? '+' : '.'}${text.slice(start, end)}\n`);
  }
}

/** @returns what to call with each line of output. It passes over those that no agent wrote. */
export function joinPieces(onMessage: (sender: string, message: FromAgent) => void): (line: string) => void {
  const partial = new Map<string, string>();
  return (line) => {
    const [, sender, mark, piece = ''] = PIECE.exec(line) ?? [];
    if (sender === undefined) return;
    const text = (partial.get(sender) ?? '') + piece;
    partial.set(sender, mark === '+' ? text : '');
    // A remote shell that is cut off can leave a message without its end. The loss of that host is reported by itself.
    const message = mark === '.' && orUndefined(() => JSON.parse(text) as FromAgent);
    if (message) onMessage(sender, message);
  };
}
