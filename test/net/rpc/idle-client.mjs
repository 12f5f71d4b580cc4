// Connects to node 1, tells its parent the id that it got there, and waits to be killed.
import { systemClock, systemRandom } from '#dist/base/clock.js';
import { silentLog } from '#dist/base/log.js';
import { createRpc } from '#dist/net/rpc/create-rpc.js';
import { createTransport } from '#dist/net/transport/create-transport.js';
import { echo, SECRET } from './messages.mjs';

const rpc = createRpc({
  federation: 'test',
  secret: SECRET,
  nodes: JSON.parse(process.argv[2]),
  transport: createTransport('tcp', silentLog),
  clock: systemClock,
  random: systemRandom,
  log: silentLog,
  failureTimeoutMs: 60_000,
});
process.on('disconnect', () => process.exit(1));
process.send((await rpc.call(1, echo, { value: 0 })).value);
