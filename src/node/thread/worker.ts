// The entry point of the thread on which the library runs its node or client.
import { type MessagePort, workerData } from 'node:worker_threads';
import { ThreadChannel } from './channel';
import {
  BLOCKING,
  FLUSH,
  OUTCOME,
  type WorkerReply,
  type WorkerRequest,
  START,
  STOP,
  serializeError,
} from './messages';
import { type Endpoint, openEndpoint, type EndpointRole } from '../endpoint';

const channel = new ThreadChannel<WorkerReply, WorkerRequest>(
  workerData as MessagePort,
  serve,
  () => callsUnderWay === 0,
);
let callsUnderWay = 0;
let endpoint: Endpoint;

async function start(role: EndpointRole): Promise<void> {
  endpoint = await openEndpoint(role);
}

function perform(name: string, args: unknown[]): Promise<unknown> {
  if (name === START) return start(args[0] as EndpointRole);
  if (name === BLOCKING) return performFor(...(args as [string, Int32Array]));
  if (name === FLUSH) return endpoint.flush();
  if (name === STOP) return endpoint.close();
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
