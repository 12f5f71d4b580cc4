// Loaded into each node. While the file FEDFS_TEST_TRAP exists, it logs each message that the node handles as a step, and
// at the step that the file names it sends SIGKILL. No watcher outside could be sure to catch these moments.
import fs from 'node:fs';
import { MessageHandlers } from '#dist/net/rpc/handlers.js';
import { toHomeCopies } from '#dist/net/rpc/messages/home-copies.js';
import { toHomeNames } from '#dist/net/rpc/messages/home-names.js';
import { toManager } from '#dist/net/rpc/messages/manager.js';
import { toSecondary } from '#dist/net/rpc/messages/replicas.js';

const TABLES = { copies: toHomeCopies, names: toHomeNames, manager: toManager, secondary: toSecondary };
const TRAP = process.env.FEDFS_TEST_TRAP;
const self = process.argv[process.argv.indexOf('--name') + 1];

const kinds = new Map();
for (const [table, messages] of Object.entries(TABLES)) {
  for (const [name, message] of Object.entries(messages)) kinds.set(message, `${table}.${name}`);
}

/** @returns the trap, if this step springs it. */
function note(kind) {
  let trap;
  try {
    trap = JSON.parse(fs.readFileSync(TRAP, 'utf8'));
  } catch (error) {
    if (error.code === 'ENOENT') return undefined;
    throw error;
  }
  if (!trap.kinds.includes(kind)) return undefined;
  const prefix = `${kind} on ${self} #`;
  const step = prefix + fs.readFileSync(trap.log, 'utf8').split(prefix).length;
  fs.appendFileSync(trap.log, `${step}\n`);
  return step === trap.step ? trap : undefined;
}

function strike({ pid, log }) {
  fs.appendFileSync(log, 'struck\n');
  process.kill(pid, 'SIGKILL');
}

const { add } = MessageHandlers.prototype;
MessageHandlers.prototype.add = function (message, handler) {
  const kind = kinds.get(message);
  const watched = (request, call) => {
    const trap = note(kind);
    if (trap?.moment === 'before') strike(trap);
    const reply = handler(request, call);
    return trap?.moment === 'after' ? Promise.resolve(reply).finally(() => strike(trap)) : reply;
  };
  add.call(this, message, kind ? watched : handler);
};
