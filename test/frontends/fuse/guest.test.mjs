import { runInGuest } from '../../support/guest.mjs';
import { needMounts } from './mounts.mjs';

describe("an ordinary user's mount @slow", () => {
  it('passes in the guest, where /dev/fuse is for everyone', function () {
    needMounts(this, 'fusermount3', 'git', 'rsync');
    return runInGuest(this, new URL('user.guest.mjs', import.meta.url), { isSteady: true });
  });
});
