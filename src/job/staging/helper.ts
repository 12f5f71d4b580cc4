import { type ChildProcess, spawn } from 'node:child_process';
import type { Config } from '../../config/config';
import { succeedsWithin, systemClock } from '../../base/clock';
import { messageOf } from '../../base/errors';
import { internalProgram } from '../../base/installation';
import type { Addressed, HelperStart, HelperReply, HelperRequest } from './protocol';

/**
 * A node's end of a `StagingChannel`. The copying runs in a process of its own, so that a shared file system that hangs
 * holds up neither the node's event loop nor its thread pool.
 */
export class StagingHelper {
  private readonly running = new Map<string, { child: ChildProcess; gone: Promise<void> }>();

  constructor(
    private readonly config: Config,
    private readonly node: string,
    private readonly send: (message: unknown) => void,
  ) {}

  receive(message: unknown): void {
    const request = message as Addressed<HelperRequest>;
    if (request.type === 'begin') this.begin(request);
    else if (request.type === 'end') void this.end(request.transferId);
    else this.running.get(request.transferId)?.child.send(request, () => undefined);
  }

  /** Ends the copies under way, which remove their parts. Call it while the node still serves. */
  async close(): Promise<void> {
    await Promise.all([...this.running.keys()].map((transferId) => this.end(transferId)));
  }

  private begin({ transferId, direction, root, diskId }: Addressed<Extract<HelperRequest, { type: 'begin' }>>): void {
    const reply = (message: HelperReply) => this.send({ ...message, transferId });
    let child: ChildProcess;
    try {
      child = spawn(process.execPath, internalProgram('staging-helper'), {
        stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
        serialization: 'advanced',
        cwd: '/',
        // Most of its threads wait in fsync(2).
        env: { ...process.env, UV_THREADPOOL_SIZE: '16' },
      });
    } catch (error) {
      reply({ type: 'gone', reason: messageOf(error) });
      return;
    }
    const gone = new Promise<string>((resolve) => {
      child.on('error', (error) => resolve(error.message));
      child.on('exit', (status, signal) => resolve(`its helper ended with ${signal ?? `status ${status ?? 0}`}`));
    }).then((reason) => {
      this.running.delete(transferId);
      reply({ type: 'gone', reason });
    });
    if (child.pid === undefined) return;
    this.running.set(transferId, { child, gone });
    child.on('message', (message) => reply(message as HelperReply));
    const start: HelperStart = { config: this.config, node: this.node, direction, root, diskId };
    child.send(start, () => undefined);
  }

  private async end(transferId: string): Promise<void> {
    const running = this.running.get(transferId);
    if (!running) return;
    const { child, gone } = running;
    if (child.connected) child.disconnect();
    if (!(await succeedsWithin(systemClock, 4 * this.config.failureTimeoutMs, gone))) child.kill('SIGKILL');
  }
}
