// Stages as `fedfs run` does, on a federation that runs already: `launcher.mjs '{"in": [...], "hosts": {...}}'`.
// A node's end of its channel is in this process, or in one of its own behind the command that `hosts` gives for it.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { loadConfig } from '#dist/config/load.js';
import { StagingHelper } from '#dist/job/staging/helper.js';
import { stage } from '#dist/job/staging/stage.js';
import { parseTransfer } from '#dist/job/staging/transfer.js';

const config = loadConfig(process.env.FEDFS_CONFIG);
const { hosts = {}, serves, ...flags } = JSON.parse(process.argv[2]);

function channelHere({ name }) {
  let onMessage;
  const helper = new StagingHelper(config, name, (message) => onMessage(JSON.parse(JSON.stringify(message))));
  const send = (message) => helper.receive(JSON.parse(JSON.stringify(message)));
  const listen = (listener) => (onMessage = listener);
  return { node: name, send, listen, ended: new Promise(() => undefined), close: () => helper.close() };
}

function channelBehind([command, ...args], { name }) {
  const self = [process.execPath, fileURLToPath(import.meta.url), JSON.stringify({ serves: name })];
  const child = spawn(command, [...args, ...self], { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] });
  const listen = (listener) => child.removeAllListeners('message').on('message', listener);
  const send = (message) => child.send(message, () => undefined);
  return { node: name, send, listen, ended: once(child, 'exit'), close: () => child.disconnect() };
}

if (serves) {
  const helper = new StagingHelper(config, serves, (message) => process.send(message, () => undefined));
  process.on('message', (message) => helper.receive(message)).on('disconnect', () => helper.close());
} else {
  const channels = config.nodes.map((node) =>
    hosts[node.name] ? channelBehind(hosts[node.name], node) : channelHere(node),
  );
  const interruption = new AbortController();
  process.on('SIGINT', () => interruption.abort(new Error('interrupted')));
  const log = (level, message) => console.log(`${level}: ${message}`);
  try {
    const transfers = Object.entries(flags).flatMap(([way, texts]) => texts.map((text) => parseTransfer(way, text)));
    await stage(transfers, { config, channels, log, signal: interruption.signal });
  } catch (error) {
    console.error(error.message);
    process.exitCode = 1;
  }
  await Promise.all(channels.map((channel) => channel.close()));
}
