import assert from 'node:assert/strict';
import fs from 'node:fs';
import { eventually } from '../../support/cluster.mjs';
import { need } from '../../support/needs.mjs';
import { NOBODY, python, shell, useMounts } from './mounts.mjs';

const AS_NOBODY = { uid: NOBODY, gid: NOBODY };

describe('system calls on a mount @slow', () => {
  const mounts = useMounts();

  /** Runs on a file's home and on another node, with the file open as `fd` and its path on a third as `far`. */
  async function onEachRoute(script) {
    for (const [name, dir] of [
      ['own', mounts.a],
      ['remote', mounts.b],
    ]) {
      fs.writeFileSync(`${mounts.a}/${name}`, '');
      const opening = `      path, far = args; fd = os.open(path, os.O_RDWR)`;
      await python(opening + script, [`${dir}/${name}`, `${mounts.c}/${name}`]);
    }
  }

  it('allocates, punches holes and finds them', () =>
    onEachRoute(`
      os.posix_fallocate(fd, 0, 1 << 20)
      assert os.stat(far).st_size == 1 << 20 and os.stat(far).st_blocks >= 2048
      os.pwrite(fd, b'x' * (1 << 20), 0)
      assert ctypes.CDLL(None).fallocate(fd, 3, ctypes.c_long(65536), ctypes.c_long(65536)) == 0
      assert (os.lseek(fd, 0, os.SEEK_HOLE), os.lseek(fd, 65536, os.SEEK_DATA)) == (65536, 131072)
      assert error_of(os.lseek, fd, 1 << 20, os.SEEK_DATA) == 'ENXIO'
      assert os.pread(fd, 2, 65535) == b'x\\0'`));

  it('reads and writes beyond 4 GiB', () =>
    onEachRoute(`
      os.pwrite(fd, b'far out', 5 << 30)
      assert os.pread(os.open(far, os.O_RDONLY), 100, (5 << 30) - 1) == b'\\0far out'`));

  it('leaves no dirty page in the store after a synchronous write', async function () {
    const script = `
      def dirty_pages(path):
        counts = (ctypes.c_uint64 * 5)()
        failed = ctypes.CDLL(None).syscall(451, os.open(path, os.O_RDONLY), (ctypes.c_uint64 * 2)(), counts, 0)
        return 'unknown' if failed else counts[1]
      for dir in args[1:]:
        for flags in (os.O_WRONLY | os.O_SYNC, os.O_WRONLY | os.O_DSYNC, os.O_RDWR | os.O_APPEND | os.O_SYNC):
          fd = os.open(dir + '/file', flags)
          os.write(fd, b'durable'); say(dirty_pages(args[0])); os.close(fd)`;
    fs.writeFileSync(`${mounts.a}/file`, '');
    const output = await python(script, [`${mounts.cluster.node('a').dir}${mounts.path}/file`, mounts.a, mounts.b]);
    need(this, !output.includes('unknown'), 'cachestat(2), from Linux 6.5');
    assert.equal(output, '0\n'.repeat(6));
  });

  it('copies ranges', () =>
    onEachRoute(`
      data = os.urandom(3_000_000)
      os.write(fd, data)
      copy = os.open(path + '.copy', os.O_RDWR | os.O_CREAT)
      done = 0
      while count := os.copy_file_range(fd, copy, 1 << 30, 10 + done, 5 + done): done += count
      assert open(far + '.copy', 'rb').read() == os.pread(copy, 1 << 22, 0) == bytes(5) + data[10:]`));

  it("keeps users' extended attributes, and no others", () =>
    onEachRoute(`
      os.setxattr(path, 'user.key', b'\\0value')
      assert (os.listxattr(far), os.getxattr(far, 'user.key')) == (['user.key'], b'\\0value')
      assert error_of(os.setxattr, far, 'user.key', b'', os.XATTR_CREATE) == 'EEXIST'
      assert error_of(os.setxattr, far, 'user.other', b'', os.XATTR_REPLACE) == 'ENODATA'
      assert error_of(os.setxattr, far, 'trusted.key', b'') == 'ENOTSUP'
      os.setxattr(fd, 'user.key', bytes(2000))
      assert os.getxattr(far, 'user.key') == bytes(2000)
      os.removexattr(far, 'user.key')
      assert error_of(os.getxattr, path, 'user.key') == 'ENODATA'`));

  it('renames without replacing, and refuses to exchange', () =>
    onEachRoute(`
      libc = ctypes.CDLL(None, use_errno=True)
      def rename(to, flags):
        return libc.renameat2(-100, path.encode(), -100, (path + to).encode(), flags) and ctypes.get_errno()
      open(far + '.taken', 'w').close()
      assert [rename('.taken', 1), rename('.taken', 2), rename('.free', 1)] == [errno.EEXIST, errno.EINVAL, 0]
      assert os.path.exists(far + '.free') and not os.path.exists(far)`));

  it('carries data through FIFOs and sockets on one node, and lists them on all', async () => {
    const script = `
      os.chdir(args[0]); os.mkfifo('fifo')
      fifo = os.open('fifo', os.O_RDWR); os.write(fifo, b'piped')
      server, client = (socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) for _ in range(2))
      server.bind('socket'); client.sendto(b'sent', 'socket')
      say(os.read(fifo, 9).decode(), server.recv(9).decode())`;
    assert.equal(await python(script, [mounts.a]), 'piped sent\n');
    assert(fs.statSync(`${mounts.b}/fifo`).isFIFO() && fs.statSync(`${mounts.b}/socket`).isSocket());
  });

  it('counts a disk once, however many stores are on it', () => {
    const bytes = ({ blocks, bsize }) => blocks * bsize;
    assert.equal(bytes(fs.statfsSync(mounts.a)), bytes(fs.statfsSync(mounts.cluster.root)));
  });

  it('gives a file one inode number: on every node, under every name and in listings', async () => {
    await shell(mounts, 'cd "$A"; touch $(seq 500); ln 1 "$A/link"');
    const script = `
      for entry in os.scandir(args[0]): assert entry.inode() == os.stat(f'{args[1]}/{entry.name}').st_ino
      say(len({entry.inode() for entry in os.scandir(args[1])}), os.stat(args[1] + '/link').st_nlink)`;
    assert.equal(await python(script, [mounts.b, mounts.c]), '500 2\n');
  });

  it('keeps names that are not UTF-8, and times before 1970', async () => {
    const script = `
      name = b'/\\xff\\xfe \\n'
      os.symlink(b'\\x80target', os.fsencode(args[0]) + name)
      os.utime(os.fsencode(args[0]) + name, ns=(-1_500_000_001, 2 ** 62), follow_symlinks=False)
      there = os.fsencode(args[1]); info = os.lstat(there + name)
      say(os.listdir(there), info.st_atime_ns, info.st_mtime_ns == 2 ** 62, os.readlink(there + name))`;
    assert.equal(await python(script, [mounts.a, mounts.b]), "[b'\\xff\\xfe \\n'] -1500000001 True b'\\x80target'\n");
  });

  it('makes files for the calling user, and holds it to their modes', async () => {
    await shell(mounts, 'echo secret > "$A/private"; chmod 600 "$A/private"; mkdir "$A/closed"');
    const script = `
      os.chdir(args[0]); os.umask(0o027); os.mkdir('mine'); open('mine/file', 'w').close()
      say(error_of(open, 'private'), error_of(open, 'closed/file', 'w'), error_of(os.chmod, 'private', 0o666))`;
    assert.equal(await python(script, [mounts.b], AS_NOBODY), 'EACCES EACCES EPERM\n');
    const { uid, gid, mode } = fs.statSync(`${mounts.c}/mine/file`);
    assert.deepEqual([uid, gid, mode], [NOBODY, NOBODY, 0o100640]);
  });

  it("ends an owner's rights when another node gives the file away", async () => {
    const script = `
      a, b = args
      os.chmod(a, 0o1777)
      for index, attempt in enumerate((
        lambda: os.fchmod(fd, 0o4777), lambda: os.fchown(fd, -1, ${NOBODY}), lambda: os.utime(fd, (1, 1)),
        lambda: os.unlink(file), lambda: os.rename(file, b + '/moved'),
      )):
        os.mknod(f'{a}/{index}'); os.chown(f'{a}/{index}', ${NOBODY}, 0)
        file = f'{b}/{index}'; fd = os.open(file, os.O_RDONLY); os.stat(file)
        os.chown(f'{a}/{index}', 0, 0)
        os.setegid(${NOBODY}); os.seteuid(${NOBODY}); say(error_of(attempt)); os.seteuid(0); os.setegid(0)`;
    assert.equal(await python(script, [mounts.a, mounts.b]), 'EPERM\n'.repeat(5));
  });

  it('clears set-ID bits when another user changes the contents, and only then', async () => {
    const changes = {
      'echo >> "$1"': 0o777,
      'echo 1<> "$1"': 0o777,
      'truncate -s 1 "$1"': 0o777,
      'fallocate -l 9 "$1"': 0o777,
      'cat "$1"; chown : "$1" || true': 0o6777,
    };
    for (const dir of [mounts.a, mounts.b]) {
      for (const [change, mode] of Object.entries(changes)) {
        fs.writeFileSync(`${mounts.a}/program`, 'text');
        fs.chmodSync(`${mounts.a}/program`, 0o6777);
        await shell(mounts, `set -- "$FILE"; ${change}`, { ...AS_NOBODY, env: { FILE: `${dir}/program` } });
        for (const each of [dir, mounts.c]) assert.equal(fs.statSync(`${each}/program`).mode & 0o7777, mode, change);
      }
    }
  });

  it('shows a change made directly in a store', async () => {
    fs.writeFileSync(`${mounts.a}/file`, 'before');
    assert.equal(fs.readFileSync(`${mounts.b}/file`, 'utf8'), 'before');
    fs.writeFileSync(`${mounts.cluster.node('a').dir}${mounts.path}/file`, 'behind');
    await eventually(() => fs.readFileSync(`${mounts.b}/file`, 'utf8') === 'behind');
  });
});
