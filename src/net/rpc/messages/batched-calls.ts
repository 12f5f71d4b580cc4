// Messages whose concurrent calls travel together. Each row carries the requests of another, which are served by that
// one's handler, and succeed or fail each on its own.
import { parentOf } from '../../../base/path';
import { type Codec, list, optional, struct } from '../codec';
import { failure } from '../frames';
import { type Message, message } from '../message';
import { toHomeNames } from './home-names';
import { toManager } from './manager';
import { subscriptions } from './subscriptions';

interface Batching<Request> {
  /** Only calls of one group travel together, since each waits for the rest. `undefined` for one that travels alone. */
  readonly groupOf: (request: Request) => string | undefined;
  /** A call may be left unanswered, if it is slow or the reply would be too large, and is then sent again alone. */
  readonly mayRunTwice: boolean;
}

function batchOf<Request, Reply>(id: number, single: Message<Request, Reply>, batching: Batching<Request>) {
  const outcome = struct({ reply: optional(single.reply as Codec<unknown>), failure: optional(failure) });
  const row = { request: { requests: list(single.request as Codec<unknown>) }, reply: { outcomes: list(outcome) } };
  return { ...message[single.retry](id, row), singleId: single.id, ...(batching as Batching<unknown>) };
}

export type BatchedCalls = ReturnType<typeof batchOf>;

const ONE_GROUP = () => '';

export const batchedCalls = {
  removeAtManager: batchOf(592, toManager.remove, {
    groupOf: ({ directory, isDirectory }) => (isDirectory ? undefined : directory),
    mayRunTwice: false,
  }),
  removeAtHome: batchOf(593, toHomeNames.remove, {
    groupOf: ({ path, isDirectory }) => (isDirectory ? undefined : parentOf(path)),
    mayRunTwice: false,
  }),
  // For a listing that cannot be cached, each name of which is then looked up.
  lookup: batchOf(600, toManager.lookup, {
    groupOf: ({ directory, change }) => (change === undefined ? directory : undefined),
    mayRunTwice: true,
  }),
  acquireAhead: batchOf(596, toManager.acquire, {
    groupOf: ({ isAhead }) => (isAhead ? '' : undefined),
    mayRunTwice: true,
  }),
  subscribe: batchOf(594, subscriptions.subscribe, { groupOf: ONE_GROUP, mayRunTwice: true }),
  // A dirmerge that asks for a large directory's names would fill the reply by itself.
  readDirectory: batchOf(595, toHomeNames.readDirectory, {
    groupOf: ({ stamp, evenIfLarge }) => (stamp === 0 && !evenIfLarge ? '' : undefined),
    mayRunTwice: true,
  }),
};
