import assert from 'node:assert/strict';
import vm from 'node:vm';
import { systemClock } from '#dist/base/clock.js';
import { loadAddon } from '#dist/base/host/addon.js';
import { CallScheduler } from '#dist/store/call-scheduler.js';
import { nativeBackEnd } from '#dist/store/native-system.js';
import { needAddon } from './support.mjs';

describe('the addon, loaded outside the context that the code runs in', () => {
  it("has its promises turned into this context's own", async function () {
    needAddon(this);
    const [addon, OuterPromise] = [loadAddon('sys'), vm.runInNewContext('Promise')];
    const { calls } = addon;
    addon.calls = (isOffLoop, walks) => {
      const table = calls(isOffLoop, walks);
      return isOffLoop ? { ...table, close: (fd) => OuterPromise.resolve(table.close(fd)) } : table;
    };
    try {
      const closing = new CallScheduler(nativeBackEnd(), systemClock).offLoop.close(-1);
      assert(closing instanceof Promise);
      assert((await closing) < 0);
    } finally {
      addon.calls = calls;
    }
  });
});
