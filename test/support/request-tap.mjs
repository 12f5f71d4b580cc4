// Sees each request that this process sends to another, except heartbeats. In a process that has FEDFS_TEST_REQUEST_LOG,
// importing it appends a line for each to that file.
import fs from 'node:fs';
import { countVouchers, shareLease } from '#dist/net/rpc/messages/leases.js';
import { heartbeat } from '#dist/net/rpc/messages/membership.js';
import { Peer } from '#dist/net/rpc/peer.js';

/** What a node sends at a steady rate, whether it works or not. */
const HEARTBEATS = new Set([heartbeat, countVouchers, shareLease]);
const listeners = new Set();

const { call } = Peer.prototype;
Peer.prototype.call = function (message, ...rest) {
  if (!HEARTBEATS.has(message)) {
    for (const listener of listeners) listener({ id: message.id, from: this.context.identity.self, to: this.id });
  }
  return call.call(this, message, ...rest);
};

/** @param listener Gets the message's `id`, and the processes' as `from` and `to`. @returns a function that ends this. */
export function onRequest(listener) {
  listeners.add(listener);
  return () => listeners.delete(listener);
}

if (process.env.FEDFS_TEST_REQUEST_LOG) {
  const log = fs.openSync(process.env.FEDFS_TEST_REQUEST_LOG, 'a');
  onRequest((request) => fs.writeSync(log, `${JSON.stringify(request)}\n`));
}
