"""Seeded random system calls through several mounts of one federation. It needs root.

  random-calls.py compare SEED STEPS PLAIN MOUNT...   one call at a time, each also made in the directory PLAIN
  random-calls.py race SEED STEPS MOUNT...            two processes on each mount at once

The directories must be empty. It ends with status 1 and a list of its calls if a result is wrong.
"""
import ctypes
import errno
import multiprocessing
import os
import random
import stat
import sys

NAMES = 'abcd'
USERS = [0, 0, 0, 1001, 1002]
MODES = [0o777, 0o777, 0o755, 0o775, 0o700, 0o666, 0o644, 0o1777, 0o2777, 0o6777]
SLOTS = 6
RENAME_NOREPLACE = 1
libc = ctypes.CDLL(None, use_errno=True)


class Tree:
    """The descriptors that the calls use: the top through each mount, and slots for directories and files."""

    def __init__(self, tops):
        self.tops = tops
        self.directories = {top: (top, os.open(path, os.O_PATH)) for top, path in enumerate(tops)}
        self.files = {}

    def base(self, slot):
        return self.directories[slot][1]

    def relative(self, slot, path):
        return path.removeprefix(self.tops[self.directories[slot][0]])

    def keep(self, table, slot, top, fd):
        if slot in table:
            os.close(table[slot][1])
        table[slot] = (top, fd)


def describe(status):
    """Sizes of directories and times of changes differ between file systems."""
    size = None if stat.S_ISDIR(status.st_mode) else status.st_size
    return oct(status.st_mode), status.st_uid, status.st_gid, status.st_nlink, size


class Calls:
    """Each takes a `Tree` and plain values, and returns what can be compared."""

    def mkdir(tree, base, path, mode):
        os.mkdir(path, mode, dir_fd=tree.base(base))

    def mkfifo(tree, base, path):
        os.mkfifo(path, dir_fd=tree.base(base))

    def symlink(tree, base, path, target):
        os.symlink(target, path, dir_fd=tree.base(base))

    def readlink(tree, base, path):
        return os.readlink(path, dir_fd=tree.base(base))

    def rmdir(tree, base, path):
        os.rmdir(path, dir_fd=tree.base(base))

    def unlink(tree, base, path):
        os.unlink(path, dir_fd=tree.base(base))

    def rename(tree, base, path, to_base, to, flags):
        if libc.renameat2(tree.base(base), path.encode(), tree.base(to_base), to.encode(), flags) != 0:
            raise OSError(ctypes.get_errno(), 'renameat2')

    def link(tree, base, path, to_base, to):
        os.link(path, to, src_dir_fd=tree.base(base), dst_dir_fd=tree.base(to_base), follow_symlinks=False)

    def stat(tree, base, path, follows):
        return describe(os.stat(path, dir_fd=tree.base(base), follow_symlinks=follows))

    def access(tree, base, path, mode):
        return os.access(path, mode, dir_fd=tree.base(base), effective_ids=True)

    def chmod(tree, base, path, mode):
        os.chmod(path, mode, dir_fd=tree.base(base))

    def chown(tree, base, path, user):
        os.chown(path, user, user, dir_fd=tree.base(base), follow_symlinks=False)

    def utime(tree, base, path, seconds):
        os.utime(path, (seconds, seconds), dir_fd=tree.base(base))

    def truncate(tree, base, path, size):
        os.fchdir(tree.base(base))
        os.truncate(path, size)

    def setxattr(tree, base, path, value):
        os.fchdir(tree.base(base))
        os.setxattr(path, 'user.key', value)

    def getxattr(tree, base, path):
        os.fchdir(tree.base(base))
        return os.getxattr(path, 'user.key')

    def list(tree, base, path):
        fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY, dir_fd=tree.base(base))
        try:
            return sorted(os.listdir(fd))
        finally:
            os.close(fd)

    def enter(tree, base, path, slot, flags):
        """With O_PATH the file system hears nothing of the descriptor, as of a working directory."""
        fd = os.open(path, flags | os.O_DIRECTORY, dir_fd=tree.base(base))
        tree.keep(tree.directories, slot, tree.directories[base][0], fd)

    def getcwd(tree, base):
        os.fchdir(tree.base(base))
        return tree.relative(base, os.getcwd()), tree.relative(base, os.readlink(f'/proc/self/fd/{tree.base(base)}'))

    def open(tree, base, path, flags, mode, slot):
        fd = os.open(path, flags | os.O_NONBLOCK, mode, dir_fd=tree.base(base))
        if slot is None or not stat.S_ISREG(os.fstat(fd).st_mode):
            os.close(fd)
        else:
            tree.keep(tree.files, slot, tree.directories[base][0], fd)

    def write(tree, slot, offset, data):
        return os.pwrite(tree.files[slot][1], data, offset)

    def read(tree, slot):
        return os.pread(tree.files[slot][1], 1 << 16, 0)

    def fstat(tree, slot):
        return describe(os.fstat(tree.files[slot][1]))

    def ftruncate(tree, slot, size):
        os.ftruncate(tree.files[slot][1], size)

    def fchmod(tree, slot, mode):
        os.fchmod(tree.files[slot][1], mode)

    def close(tree, slot):
        os.close(tree.files.pop(slot)[1])


def draw(chance, tree):
    """A call's name and arguments. Most paths lead to something that is there."""
    pick, tops = chance.choice, len(tree.tops)
    base = pick(sorted(tree.directories))
    beside = pick([slot for slot in sorted(tree.directories) if tree.directories[slot][0] == tree.directories[base][0]])

    def path(start):
        names = [pick(NAMES) for _ in range(pick([1, 1, 1, 2, 2, 3]))]
        return '/'.join(['..'] + names[1:] if start >= tops and len(names) > 1 and chance.random() < 0.2 else names)

    here = (base, path(base))
    anything = (base, '.') if base >= tops and chance.random() < 0.15 else here
    flags = pick([os.O_RDONLY, os.O_WRONLY, os.O_RDWR, os.O_RDWR])
    flags |= pick([0, os.O_CREAT, os.O_CREAT, os.O_CREAT | os.O_EXCL])
    flags |= pick([0, 0, os.O_TRUNC, os.O_APPEND]) if flags & os.O_ACCMODE else 0
    weighted = [
        (12, 'mkdir', *here, pick(MODES)),
        (0.3, 'mkfifo', *here),
        (1, 'symlink', *here, path(0)),
        (1, 'readlink', *here),
        (6, 'rmdir', *here),
        (6, 'unlink', *here),
        (22, 'rename', *here, beside, path(beside), pick([0, 0, 0, RENAME_NOREPLACE])),
        (4, 'link', *here, beside, path(beside)),
        (6, 'stat', *anything, pick([True, False])),
        (1, 'access', *anything, pick([os.R_OK, os.W_OK, os.X_OK])),
        (3, 'chmod', *anything, pick(MODES)),
        (2, 'chown', *anything, pick(USERS)),
        (2, 'utime', *anything, chance.randrange(10**9)),
        (1, 'truncate', *here, chance.randrange(50)),
        (1, 'setxattr', *here, chance.randbytes(4)),
        (1, 'getxattr', *here),
        (4, 'list', *anything),
        (5, 'enter', *here, tops + chance.randrange(SLOTS), pick([os.O_PATH, os.O_RDONLY])),
        (6, 'getcwd', base),
        (9, 'open', *here, flags, pick(MODES), pick([None, chance.randrange(SLOTS)])),
    ]
    if tree.files:
        slot = pick(sorted(tree.files))
        weighted += [
            (3, 'write', slot, chance.randrange(50), chance.randbytes(5)),
            (2, 'read', slot),
            (2, 'fstat', slot),
            (1, 'ftruncate', slot, chance.randrange(50)),
            (1, 'fchmod', slot, pick(MODES)),
            (1, 'close', slot),
        ]
    return chance.choices(weighted, [call[0] for call in weighted])[0][1:]


def outcome(tree, user, name, *arguments):
    os.setegid(user)
    os.seteuid(user)
    try:
        return getattr(Calls, name)(tree, *arguments)
    except OSError as error:
        return errno.errorcode[error.errno]
    finally:
        os.seteuid(0)
        os.setegid(0)


def contents(top):
    """Everything beneath `top` by path, with the first path of the same file for hard links."""
    found, first_paths = {}, {}
    paths = (os.path.join(parent, name) for parent, folders, files in os.walk(top) for name in folders + files)
    for path in sorted(paths):
        status, name = os.lstat(path), path.removeprefix(top)
        data = os.readlink(path) if stat.S_ISLNK(status.st_mode) else None
        if stat.S_ISREG(status.st_mode):
            with open(path, 'rb') as file:
                data = file.read()
        found[name] = describe(status), data, first_paths.setdefault(status.st_ino, name)
    return found


def check(is_right, log, complaint):
    if not is_right:
        sys.exit('\n'.join([*log, complaint]))


def check_trees(expected_top, tops, log):
    expected = contents(expected_top)
    for top in tops:
        differing = set(contents(top).items()) ^ set(expected.items())
        check(not differing, log, f'{top} differs from {expected_top}: {sorted(differing, key=str)}')


def starts_in_removed(tree, call):
    bases = (call[1], call[3]) if call[0] in ('rename', 'link') else (call[1],)
    return any(os.fstat(tree.base(base)).st_nlink == 0 for base in bases)


def compare(seed, steps, plain, *mounts):
    chance, log = random.Random(seed), []
    model, real = Tree([plain] * len(mounts)), Tree(mounts)
    for step in range(steps):
        user, call = chance.choice(USERS), draw(chance, model)
        mount = (model.files if call[0] in POSSIBLE_ON_FILES else model.directories)[call[1]][0]
        expected, got = outcome(model, user, *call), outcome(real, user, *call)
        log.append(f'{step}: mount {mount}, user {user}: {call} -> {got}')
        # Where two errors apply, a local disk first looks whether the directory has been removed.
        is_also_right = expected == 'ENOENT' and got in ('EACCES', 'EPERM') and starts_in_removed(model, call)
        check(got == expected or is_also_right, log, f'A plain directory gives {expected}')
    check_trees(plain, mounts, log)


NOT_SUPPORTED = errno.errorcode[errno.ENOTSUP]
ON_THE_WAY = {'ENOENT', 'ENOTDIR', 'ELOOP'}
# What else root can get from each call on a local disk, whatever other processes do meanwhile.
POSSIBLE = {
    'mkdir': {'EEXIST'},
    'mkfifo': {'EEXIST'},
    'symlink': {'EEXIST'},
    'readlink': {'EINVAL'},
    'rmdir': {'ENOTEMPTY'},
    'unlink': {'EISDIR'},
    'rename': {'EEXIST', 'EINVAL', 'EISDIR', 'ENOTEMPTY'},
    'link': {'EEXIST', 'EPERM'},
    'truncate': {'EISDIR', 'EINVAL'},
    # FedFS refuses these on an open file that has just lost its last name.
    'setxattr': {'EPERM', NOT_SUPPORTED},
    'getxattr': {'ENODATA', NOT_SUPPORTED},
    'open': {'EEXIST', 'EISDIR', 'ENXIO'},
}
POSSIBLE_ON_FILES = {'write': {'EBADF'}, 'read': {'EBADF'}, 'ftruncate': {'EINVAL'}, 'fstat': (), 'fchmod': (), 'close': ()}


def run_racer(seed, steps, mount):
    chance, tree, log = random.Random(seed), Tree([mount]), []
    for step in range(steps):
        call = draw(chance, tree)
        got, name = outcome(tree, 0, *call), call[0]
        log.append(f'{step}: {mount}: {call} -> {got}')
        possible = POSSIBLE_ON_FILES.get(name, ON_THE_WAY | POSSIBLE.get(name, set()))
        check(got not in errno.errorcode.values() or got in possible, log, 'No local disk gives that error')


def race(seed, steps, *mounts):
    racers = []
    for index, mount in enumerate(mounts * 2):
        racers.append(multiprocessing.Process(target=run_racer, args=(f'{seed}/{index}', steps, mount)))
        racers[-1].start()
    for racer in racers:
        racer.join()
    check(all(racer.exitcode == 0 for racer in racers), [], 'A process failed')
    check_trees(mounts[0], mounts[1:], [])


if __name__ == '__main__':
    os.umask(0)
    os.setgroups([])
    {'compare': compare, 'race': race}[sys.argv[1]](int(sys.argv[2]), int(sys.argv[3]), *sys.argv[4:])
