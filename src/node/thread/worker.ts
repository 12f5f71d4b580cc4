// The entry point of the thread on which the library runs its node or client.
import { type MessagePort, workerData } from 'node:worker_threads';
import { type Endpoint, type EndpointRole, openEndpoint } from '../endpoint';
import { ThreadChannel } from './channel';
import { CONTROL, OUTCOME, serializeError, type WorkerReply, type WorkerRequest } from './messages';

const port = workerData as MessagePort;
const channel = new ThreadChannel<WorkerReply, WorkerRequest>(port, serve, () => callsUnderWay === 0);
let callsUnderWay = 0;
let endpoint: Endpoint;

function perform(name: string, args: unknown[]): Promise<unknown> {
  if (name === CONTROL.start) return openEndpoint(args[0] as EndpointRole).then((opened) => void (endpoint = opened));
  if (name === CONTROL.blocking) return performFor(...(args as [string, Int32Array]));
  if (name === CONTROL.flush) return endpoint.flush();
  if (name === CONTROL.stop) return endpoint.close();
  return endpoint.backend.call(name as never, ...(args as never));
}

/** For a thread that waits on `outcome`, and so takes no reply. */
async function performFor(name: string, outcome: Int32Array): Promise<void> {
  const [{ status }] = await Promise.allSettled([perform(name, [])]);
  Atomics.store(outcome, 0, status === 'fulfilled' ? OUTCOME.done : OUTCOME.failed);
  Atomics.notify(outcome, 0);
}

function reply(answer: WorkerReply): void {
  callsUnderWay--;
  channel.send(answer);
}

function serve(requests: WorkerRequest[]): void {
  callsUnderWay += requests.length;
  for (const [id, name, ...args] of requests) {
    perform(name, args).then(
      (result) => reply([id, result]),
      (error: unknown) => reply([id, undefined, serializeError(error)]),
    );
  }
}
