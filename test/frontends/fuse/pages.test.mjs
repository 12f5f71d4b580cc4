import assert from 'node:assert/strict';
import { CachedPages } from '#dist/frontends/fuse/cache/inode.js';
import { PageCache } from '#dist/frontends/fuse/cache/page-cache.js';
import { dataHandlers } from '#dist/frontends/fuse/operations/data.js';
import { NOTIFY } from '#dist/frontends/fuse/protocol.js';

describe("an append through the kernel's pages, to a file that is open elsewhere", () => {
  const WRITES = { 'needs no wait': () => undefined, 'has to wait': () => Promise.resolve() };

  for (const [title, write] of Object.entries(WRITES)) {
    it(`drops the page that the kernel has put it in, if the write ${title}`, async () => {
      const sent = [];
      const pages = new PageCache({ send: async (code) => void sent.push(code) }, 1 << 20, async () => undefined);
      const inode = { id: 2, pages: new CachedPages(1, 0) };
      const handle = { inode, shared: { file: { write } }, route: 'cached' };
      pages.noteOpenElsewhere(inode);

      const request = { handle: 1, offset: 0, data: Buffer.from('tail'), appends: true };
      await dataHandlers({ get: () => handle }, undefined, pages).write(request, { threadId: 0 });
      assert.deepEqual(sent, [NOTIFY.invalidateInode]);
    });
  }
});
