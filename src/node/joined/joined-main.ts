// The program that `join` starts. It gets one `JoinOrder` from its parent, and answers with one `JoinReport`.
import { writeSync } from 'node:fs';
import { messageOf } from '../../base/errors';
import { nameThisProcess } from '../../base/host/processes';
import { filteredLog, logLine } from '../../base/host/terminal';
import type { Log } from '../../base/log';
import { startService } from '../start';
import { serializeError } from '../thread/messages';
import { tuneOwnProcess } from '../own-process';
import type { JoinOrder, JoinReport } from './joined';

const stopping = new AbortController();
const stop = () => stopping.abort();
const stopRequested = new Promise((resolve) => stopping.signal.addEventListener('abort', resolve));

const writeLog: Log = (level, message) => {
  try {
    writeSync(2, logLine(level, message));
  } catch {
    // A full disk is no reason to stop serving.
  }
};

function report(message: JoinReport): Promise<unknown> {
  process.off('disconnect', stop);
  return new Promise((resolve) => process.send?.(message, undefined, undefined, resolve));
}

/** @returns the exit status. */
async function serve({ config, node, isFounder, logLevel }: JoinOrder): Promise<number> {
  nameThisProcess(`fedfs node ${node.name}`);
  tuneOwnProcess();
  const options = { log: filteredLog(logLevel, writeLog), signal: stopping.signal, joinAs: node, isFounder };
  try {
    const service = await startService(config, node.name, options);
    await report({});
    await Promise.race([stopRequested, service.dismissed]);
    await service.close();
    return 0;
  } catch (error) {
    writeLog('error', messageOf(error));
    await report({ failure: serializeError(error) });
    return 1;
  }
}

process.on('disconnect', stop);
for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, stop);
// Without a listener, this signal would open Node's debugger.
process.on('SIGUSR1', () => undefined);
process.once('message', (order: JoinOrder) => void serve(order).then((status) => process.exit(status)));
