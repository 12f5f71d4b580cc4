// A peer in a process or a worker thread of its own: `peer.mjs HOST:PORT CONNECTIONS`. It echoes until all have closed.
import { silentLog } from '#dist/base/log.js';
import { createTransport } from '#dist/net/transport/create-transport.js';
import { SECRET } from './support.mjs';

const [host, port] = process.argv[2].split(':');

async function echo(transport) {
  const connection = await transport.connect({ host, port: Number(port) }, 60_000);
  await new Promise((closed) => connection.start({ message: (...message) => connection.send(...message), closed }));
}

try {
  const transport = createTransport('rdma', silentLog, SECRET);
  await Promise.all(Array.from({ length: Number(process.argv[3]) }, () => echo(transport)));
  await transport.close();
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
