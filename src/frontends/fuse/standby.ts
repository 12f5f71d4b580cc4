// Each mount has a standby: a process that holds the connection to the kernel, and answers with errors once the mount's
// server has gone. A new server takes the connection over from it. So the mount never leaves the kernel's table, and an
// ordinary user, whom fusermount3 does not let mount over a dead mount, need not uncover the directory beneath.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect, Socket } from 'node:net';
import { text } from 'node:stream/consumers';
import { sleep, succeedsWithin, systemClock } from '../../base/clock';
import { codeOf, messageOf } from '../../base/errors';
import type { Address } from '../../base/host/address';
import { internalProgram } from '../../base/installation';
import { fuseAddon } from './addon';

/** The instructions must fit into one argument of a program. */
const MAX_ADDRESSES = 16;
const POLL_MS = 5;
const HANDOVER_LIMIT_MS = 30_000;
const CONNECT_LIMIT_MS = 2000;
const DISMISSAL = 'end';

/**
 * Until it is needed the standby is only a shell, which remembers the last line of its input. A signal interrupts `read`
 * as the end of input does.
 */
const SHELL = `
trap '' HUP INT QUIT USR1 USR2
trap 'signal=TERM interrupted=yes' TERM
instructions=${DISMISSAL} signal=
while interrupted=; read -r line || [ -n "$interrupted" ]; do instructions=\${line:-$instructions}; done
[ "$instructions" = ${DISMISSAL} ] || exec "$@" "$instructions" "$signal"`;

/** What a server has agreed on with the kernel, which says it only once. */
export interface NegotiatedInit {
  readonly major: number;
  readonly minor: number;
  readonly readaheadBytes: number;
  /** A bigint. */
  readonly features: string;
}

export interface StandbyInstructions {
  readonly path: string;
  /** `major:minor`, as in the mount table. */
  readonly device: string;
  readonly negotiated: NegotiatedInit;
  /** Where nodes of the federation take TCP connections. */
  readonly nodes: readonly Address[];
  /** It unmounts when none of `nodes` does so any more. */
  readonly endsWithNodes: boolean;
}

export function standbyAddress(device: string): string {
  return `fedfs-standby-${device}`;
}

/** The standby's process, as the server that started it sees it. */
export class Standby {
  private readonly child: ChildProcess;
  private readonly ended: Promise<unknown>;
  private isActive = false;

  constructor(connection: number, warn: (message: string) => void) {
    const command = [process.execPath, ...internalProgram('standby')];
    this.child = spawn('/bin/sh', ['-c', SHELL, 'fedfs-standby', ...command], {
      cwd: '/',
      env: { ...process.env, NODE_OPTIONS: undefined, NODE_EXTRA_CA_CERTS: undefined },
      detached: true,
      stdio: ['pipe', 'ignore', 'ignore', connection],
    });
    this.child.stdin?.on('error', () => undefined);
    this.ended = once(this.child, 'exit').catch((error: unknown) =>
      warn(`The mount has no standby: ${messageOf(error)}`),
    );
  }

  /** Says what to do once this process has gone. */
  instruct(instructions: StandbyInstructions): void {
    const nodes = instructions.nodes.slice(0, MAX_ADDRESSES);
    this.child.stdin?.write(`${JSON.stringify({ ...instructions, nodes })}\n`);
  }

  /** Has it take over now, though this process lives on. */
  activate(): void {
    this.isActive = true;
    this.child.stdin?.end();
    this.child.unref();
  }

  /** Ends it, unless it has taken over. */
  async dismiss(): Promise<void> {
    if (this.isActive) return;
    this.child.stdin?.end(`${DISMISSAL}\n`);
    await this.ended;
  }
}

/** A connection to the standby of a dead mount, which goes on answering the kernel until `takeConnection`. */
export class StandbyHandover {
  private constructor(
    private readonly socket: Socket,
    private readonly connection: number,
    readonly instructions: StandbyInstructions,
  ) {}

  /** @returns nothing unless the mount has a standby of this user's. */
  static async begin(device: string): Promise<StandbyHandover | undefined> {
    const addon = fuseAddon();
    let fd, connection, socket;
    try {
      fd = addon.connect(standbyAddress(device));
      // Anyone can listen on that address, and must not be given this federation's files.
      if (addon.peerUser(fd) !== process.geteuid?.()) throw new Error('it belongs to another user');
      connection = await descriptorFrom(fd);
      socket = new Socket({ fd, readable: true, writable: true }).on('error', () => undefined);
      return new StandbyHandover(socket, connection, JSON.parse(await firstLineOf(socket)) as StandbyInstructions);
    } catch {
      if (socket) socket.destroy();
      else if (fd !== undefined) addon.close(fd);
      if (connection !== undefined) addon.close(connection);
      return undefined;
    }
  }

  /** Ends the standby. @returns the connection, which the caller must close. */
  async takeConnection(): Promise<number> {
    this.socket.write(DISMISSAL);
    await succeedsWithin(systemClock, HANDOVER_LIMIT_MS, text(this.socket));
    this.socket.destroy();
    return this.connection;
  }

  cancel(): void {
    this.socket.destroy();
    fuseAddon().close(this.connection);
  }
}

async function descriptorFrom(socket: number): Promise<number> {
  const endMs = systemClock.nowMs() + HANDOVER_LIMIT_MS;
  for (;;) {
    try {
      return fuseAddon().receiveDescriptor(socket);
    } catch (error) {
      if (codeOf(error) !== 'EAGAIN' || systemClock.nowMs() > endMs) throw error;
    }
    await sleep(systemClock, POLL_MS);
  }
}

function firstLineOf(socket: Socket): Promise<string> {
  return new Promise((resolve, reject) => {
    let line = '';
    socket.setEncoding('utf8').on('close', () => reject(new Error('it has ended')));
    socket.on('data', (more: string) => {
      line += more;
      if (line.endsWith('\n')) resolve(line);
    });
  });
}

/** How each of `nodes` meets a connection. A host that is down or cut off is `silent`. */
export function probeNodes(nodes: readonly Address[]): Promise<('listens' | 'refuses' | 'silent')[]> {
  const probeOne = async (address: Address) => {
    const socket = connect(address).on('error', () => undefined);
    try {
      await once(socket, 'connect', { signal: AbortSignal.timeout(CONNECT_LIMIT_MS) });
      return 'listens';
    } catch (error) {
      return codeOf(error) === 'ECONNREFUSED' ? 'refuses' : 'silent';
    } finally {
      socket.destroy();
    }
  };
  return Promise.all(nodes.map(probeOne));
}
