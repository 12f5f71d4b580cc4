// This folder runs the library's node or client on a worker thread, so that it answers its peers while the program's
// own event loop is busy. This file is the program's end, and worker.ts the other.
import { writeSync } from 'node:fs';
import { MessageChannel, Worker } from 'node:worker_threads';
import { FsError, messageOf } from '../../base/errors';
import { internalProgram } from '../../base/installation';
import { asBuffer, closedError } from '../../frontends/library/backend';
import type { Operations } from '../../frontends/library/operations';
import type { Endpoint, EndpointRole } from '../endpoint';
import { collectSmallHeapWhenIdle, tellThreadsOfHeapChoice } from '../heap-growth';
import { ThreadChannel } from './channel';
import { CONTROL, deserializeError, OUTCOME, type WorkerReply, type WorkerRequest } from './messages';
import { SharedBuffers } from './shared-buffers';

/** Bounds the copies that a program makes by starting many writes at once. Later calls wait their turn. */
const MAX_DATA_IN_FLIGHT_BYTES = 32 << 20;

/** Beyond the time in which every call fails that makes no progress. */
const FLUSH_LIMIT_MS = 60_000;

interface Call {
  readonly dataBytes: number;
  resolve(result: unknown): void;
  reject(error: Error): void;
}

/** Those that have started, and not ended. */
const threads = new Set<Thread>();

/**
 * A program may end with process.exit or an uncaught error while writes that have resolved are still held back. No event
 * loop turns after that, but worker threads run until the "exit" listeners have returned, so this can wait for them.
 */
function closeAtExit(status: number): void {
  // A client's writes may be for a node of this process, so all flush before any stops.
  const latestFirst = [...threads].reverse();
  const areFlushed = latestFirst.map((thread) => thread.callBlocking(CONTROL.flush));
  for (const thread of latestFirst) thread.callBlocking(CONTROL.stop);
  if (areFlushed.every(Boolean)) return;
  if (status === 0) process.exitCode = 1;
  try {
    writeSync(2, 'fedfs: A file that was open at exit could not be flushed; close it first to learn why.\n');
  } catch {
    // The exit status says it too.
  }
}

/** The program's end of the worker thread. */
class Thread {
  readonly keep = asBuffer;
  private readonly worker: Worker;
  private readonly channel: ThreadChannel<WorkerRequest, WorkerReply>;
  private readonly buffers = new SharedBuffers();
  private readonly calls = new Map<number, Call>();
  /** In the order of the calls. */
  private readonly unsent = new Map<WorkerRequest, number>();
  private dataInFlightBytes = 0;
  private lastId = 0;
  /** Why no further call is taken. */
  private refusal: FsError | undefined;

  constructor(private readonly role: EndpointRole) {
    const { port1: near, port2: far } = new MessageChannel();
    const [file, ...argv] = internalProgram('library-thread');
    // The program's own flags, such as --input-type or --inspect-brk, are not meant for this thread.
    const options = { argv, execArgv: [], name: 'fedfs', workerData: far, transferList: [far] };
    tellThreadsOfHeapChoice();
    collectSmallHeapWhenIdle();
    this.worker = new Worker(file, options);
    const isWaiting = () => this.calls.size === 1;
    this.channel = new ThreadChannel(near, (replies) => this.receive(replies), isWaiting);
    this.worker.on('error', (error) => this.die(messageOf(error)));
    this.worker.on('exit', (status) => this.die(`exit status ${status}`));
  }

  call(name: string, ...args: unknown[]): Promise<unknown> {
    if (name === 'readInto') return this.readInto(...(args as Parameters<Operations['readInto']>));
    if (name === 'write') return this.write(...(args as Parameters<Operations['write']>));
    return this.cross(name, ...args);
  }

  async start(): Promise<void> {
    await this.call(CONTROL.start, this.role).catch(async (error: unknown) => {
      await this.worker.terminate();
      throw error;
    });
    if (threads.size === 0) process.on('exit', closeAtExit);
    threads.add(this);
  }

  /** @returns whether the operation succeeded. */
  callBlocking(name: string): boolean {
    const outcome = new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT));
    this.channel.send([++this.lastId, CONTROL.blocking, name, outcome]);
    this.channel.flush();
    Atomics.wait(outcome, 0, OUTCOME.pending, 4 * this.role.config.failureTimeoutMs + FLUSH_LIMIT_MS);
    return Atomics.load(outcome, 0) === OUTCOME.done;
  }

  async close(): Promise<void> {
    const stopping = this.call(CONTROL.stop);
    this.refusal = closedError();
    await stopping.finally(() => {
      this.unhook();
      return this.worker.terminate();
    });
  }

  private unhook(): void {
    if (threads.delete(this) && threads.size === 0) process.off('exit', closeAtExit);
  }

  private async readInto(fd: number, offset: number, target: Uint8Array): Promise<number> {
    const fillFrom = (data: Uint8Array) => {
      target.set(data);
      return data.length;
    };
    const throughShared = this.buffers.using(target.length, async (shared) =>
      fillFrom(shared.subarray(0, (await this.cross('readInto', fd, offset, shared)) as number)),
    );
    return throughShared ?? fillFrom((await this.cross('read', fd, offset, target.length)) as Uint8Array);
  }

  private write(fd: number, data: Uint8Array, offset: number | 'end'): Promise<unknown> {
    const throughShared = this.buffers.using(data.length, (shared) => {
      shared.set(data);
      return this.cross('write', fd, shared, offset);
    });
    return throughShared ?? this.cross('write', fd, data, offset);
  }

  private cross(name: string, ...args: unknown[]): Promise<unknown> {
    if (this.refusal) return Promise.reject(this.refusal);
    return new Promise((resolve, reject) => {
      const request: WorkerRequest = [++this.lastId, name, ...args];
      const dataBytes = args.find((arg) => arg instanceof Uint8Array)?.length ?? 0;
      this.calls.set(request[0], { dataBytes, resolve, reject });
      if (this.unsent.size === 0 && this.hasRoom()) this.send(request, dataBytes);
      else this.unsent.set(request, dataBytes);
    });
  }

  private hasRoom(): boolean {
    return this.dataInFlightBytes < MAX_DATA_IN_FLIGHT_BYTES;
  }

  private send(request: WorkerRequest, dataBytes: number): void {
    this.dataInFlightBytes += dataBytes;
    this.channel.send(request);
  }

  private receive(replies: WorkerReply[]): void {
    for (const [id, result, failure] of replies) {
      const call = this.calls.get(id);
      if (!call) continue;
      this.calls.delete(id);
      this.dataInFlightBytes -= call.dataBytes;
      if (failure) call.reject(deserializeError(failure));
      else call.resolve(result);
    }
    for (const [request, dataBytes] of this.unsent) {
      if (!this.hasRoom()) break;
      this.unsent.delete(request);
      this.send(request, dataBytes);
    }
  }

  private die(cause: string): void {
    const error = new FsError('EIO', `the thread that served this process has ended: ${cause}`);
    this.refusal ??= error;
    this.unhook();
    for (const call of this.calls.values()) call.reject(error);
    this.calls.clear();
    this.unsent.clear();
  }
}

/** Runs `role` on a thread of its own, where it answers its peers whatever the program is doing. @throws SetupError */
export async function openThreadEndpoint(role: EndpointRole): Promise<Omit<Endpoint, 'flush'>> {
  const thread = new Thread(role);
  await thread.start();
  return { backend: thread as Endpoint['backend'], close: () => thread.close() };
}
