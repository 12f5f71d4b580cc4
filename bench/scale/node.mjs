// Usage: node.mjs CONFIG NAME [DIR]   A real node that counts its frames, and works when its parent says so.
// With DIR it joins the running federation.
import { setTimeout as sleep } from 'node:timers/promises';
import { createFs } from '#dist/frontends/library/fs.js';
import { loadConfig } from '#dist/config/load.js';
import { silentLog } from '#dist/base/log.js';
import { startService } from '#dist/node/start.js';
import { createTransport } from '#dist/net/transport/create-transport.js';
import { takeSteps } from '../../test/sim/scale-workload.mjs';

const [configFile, name, dir] = process.argv.slice(2);
const [sent, received] = [0, 1].map(() => ({ messages: 0, bytes: 0 }));

function count(tally, header, data) {
  tally.messages++;
  tally.bytes += header.length + (data?.length ?? 0);
}

function counted(connection) {
  const [send, start] = [connection.send.bind(connection), connection.start.bind(connection)];
  connection.send = (...frame) => (count(sent, ...frame), send(...frame));
  connection.start = (receiver) =>
    start({
      message: (...frame) => (count(received, ...frame), receiver.message(...frame)),
      closed: (error) => receiver.closed(error),
    });
  return connection;
}

const config = loadConfig(configFile);
const transport = createTransport('tcp', silentLog);
const listener = await transport.listen(
  dir ? { host: '127.0.0.1', port: 0 } : config.nodes.find((node) => node.name === name).address,
);
const [connect, accept] = [transport.connect.bind(transport), listener.accept.bind(listener)];
transport.connect = (...args) => connect(...args).then(counted);
listener.accept = (onConnection) => accept((connection) => onConnection(counted(connection)));

const joinAs = dir && { name, dir, address: listener.address };
const service = await startService(config, name, { bound: { transport, listener }, joinAs });
const fs = createFs(service.fileSystem());
const commands = {
  counts: () => ({ sent, received, memoryBytes: process.memoryUsage.rss() }),
  work: (plan) => takeSteps(fs, sleep, plan),
  read: (path) => fs.readFile(path, 'utf8'),
};
process.on('message', async ({ command, argument }) => process.send({ result: await commands[command](argument) }));
process.once('disconnect', () => service.close().finally(() => process.exit()));
process.send({});
