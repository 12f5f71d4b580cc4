import assert from 'node:assert/strict';
import { FsError } from '#dist/base/errors.js';
import { MessageHandlers } from '#dist/net/rpc/handlers.js';
import { toHomeCopies } from '#dist/net/rpc/messages/home-copies.js';
import { toHomeFiles } from '#dist/net/rpc/messages/home-files.js';
import { toHomeNames } from '#dist/net/rpc/messages/home-names.js';
import { toManager } from '#dist/net/rpc/messages/manager.js';
import { FAILURE_TIMEOUT_MS, HANG_MS, LEASE_MS, simulate } from '../sim/simulation.mjs';
import { emptyFiles } from './support.mjs';

describe('calls on an open file whose next primary is stuck', () => {
  it('fail by their deadlines, whether they began the search for it or joined it', () =>
    simulate(
      { a: {}, b: {}, c: {} },
      async (sim) => {
        await sim.fs('a').writeFile('/f', 'text');
        const file = await sim.fileSystem('client').open('/f', { access: 'write' });
        sim.network.lose('client', toHomeCopies.reopen);
        sim.network.partition(['a'], ['b', 'c', 'client']);
        const failsInTime = () => assert.rejects(sim.within(HANG_MS, file.sync(false)), { code: 'EIO' });
        await Promise.all([failsInTime(), sim.sleep(1.5 * FAILURE_TIMEOUT_MS).then(failsInTime)]);
      },
      { clients: ['client'], config: { replicas: 2 } },
    ));
});

describe('a call that is tried again', () => {
  const TOO_MANY_FOR_A_GRANT = emptyFiles(200, (index) => `/many/${index}`);

  /**
   * Has a client make `call`. Its nth request of `message` first advances for `attempt(n).ms`, and is then served, or
   * fails as it does when the view changes.
   */
  const withAttempts = (message, attempt, call) =>
    simulate(
      { a: { '/f': 'text', '/d/g': '', ...TOO_MANY_FOR_A_GRANT }, b: {}, c: {} },
      async (sim) => {
        const { find } = MessageHandlers.prototype;
        let count = 0;
        const slowed = (route) => async (request, incoming) => {
          const { ms = 0, fails } = attempt(count++) ?? {};
          for (let passedMs = 0; passedMs < ms; passedMs += LEASE_MS) {
            await sim.sleep(LEASE_MS);
            incoming.progress();
          }
          if (fails) throw new FsError('ESTALE');
          return route.handler(request, incoming);
        };
        MessageHandlers.prototype.find = function (id) {
          const route = find.call(this, id);
          return id === message.id ? { ...route, handler: slowed(route) } : route;
        };
        try {
          await call(sim.fs('client'), sim.service('client'), sim);
          assert.ok(count > 1);
        } finally {
          MessageHandlers.prototype.find = find;
        }
      },
      { clients: ['client'] },
    );

  const LONG_MS = 2 * HANG_MS;
  const relocations = {
    migrate: [toHomeCopies.migrate, (_fs, service) => service.migrate('/f', 'b')],
    replicate: [toHomeCopies.setCount, (_fs, service) => service.replicate('/f', 2)],
    'a drain': [toHomeCopies.drain, (_fs, _service, sim) => sim.leave('a', 'client', { drain: true })],
  };
  const calls = {
    ...relocations,
    "a directory's migration": [toManager.addHome, (_fs, service) => service.migrate('/d', 'b')],
    'the wait for a token': [toManager.acquire, (fs) => fs.stat('/f')],
    'a listing': [toManager.list, (fs) => fs.readdir('/many')],
    stat: [toHomeFiles.stat, (fs) => fs.stat('/f')],
    readFile: [toHomeFiles.readSmall, (fs) => fs.readFile('/f')],
    open: [toHomeFiles.open, (fs) => fs.open('/f', 'r+')],
    chmod: [toHomeFiles.setAttributes, (fs) => fs.chmod('/f', 0o600)],
    "a directory's chmod": [toManager.setAttributes, (fs) => fs.chmod('/d', 0o700)],
    "a directory's sync": [toHomeNames.syncDirectory, (_fs, service) => service.fileSystem().syncDirectory('/d')],
    mkdir: [toManager.create, (fs) => fs.mkdir('/new')],
    'the making of a file': [toManager.create, (fs) => fs.writeFile('/new', '')],
    unlink: [toManager.remove, (fs) => fs.unlink('/f')],
    rename: [toManager.renameOrLink, (fs) => fs.rename('/f', '/new')],
    link: [toManager.renameOrLink, (fs) => fs.link('/f', '/new')],
  };

  for (const [what, [message, call]] of Object.entries(calls)) {
    it(`goes on for as long as ${what} advances`, () =>
      withAttempts(message, (n) => [{ fails: true }, { ms: LONG_MS }][n], call));
  }

  for (const [what, [message, call]] of Object.entries(relocations)) {
    it(`has a whole deadline after ${what} has advanced for long and then failed`, () =>
      withAttempts(message, (n) => [{ ms: LONG_MS, fails: true }, { ms: LONG_MS }][n], call));
  }

  it('fails in the end if each attempt advances a little and fails', () =>
    withAttempts(
      toHomeCopies.migrate,
      () => ({ ms: 2 * LEASE_MS, fails: true }),
      (_fs, service, sim) =>
        assert.rejects(sim.within(HANG_MS + 2 * LEASE_MS, service.migrate('/f', 'b')), { code: 'EIO' }),
    ));
});
