// Real programs, as scripts for `shell`: each writes through $A and checks through $B or $C. $SOURCE is a tree to copy.
import fs from 'node:fs';
import { writeTree } from '../../support/cluster.mjs';
import { python, shell } from './mounts.mjs';

/** Fills `folder` with what copies tend to lose. */
export async function makeSource(folder, fileCount) {
  const file = (_, index) => [`/dir-${index % 7}/sub-${index % 3}/file-${index}`, `line ${index}\n`.repeat(index * 9)];
  writeTree(folder, Object.fromEntries(Array.from({ length: fileCount }, file)));
  writeTree(folder, { '/large': 'abcdefg'.repeat(500_000), '/link': { link: 'large' }, '/read-only/file': 'text' });
  fs.linkSync(`${folder}/large`, `${folder}/dir-0/same`);
  await python(`  os.setxattr(args[0], 'user.origin', b'source')`, [`${folder}/large`]);
  await shell({}, 'chmod -R a-w "$SOURCE/read-only"; touch -d 2001-02-03 "$SOURCE"/*', { env: { SOURCE: folder } });
}

const SAME_AS_SOURCE = (copy) => `test -z "$(rsync -aHXcni --delete "$SOURCE/" "${copy}/" | tee /dev/stderr)"`;

const SQLITE_WRITER = `
import sqlite3, sys
database = sqlite3.connect(sys.argv[1], timeout=100, isolation_level=None)
database.execute('create table if not exists rows (writer, number)')
for number in range(int(sys.argv[2])): database.execute('insert into rows values (?, ?)', (sys.argv[1], number))`;
const SQLITE_CHECK = `
import sqlite3, sys
database = sqlite3.connect(sys.argv[1])
assert database.execute('pragma integrity_check').fetchall() == [('ok',)]
assert database.execute('select count(*) from (select distinct * from rows)').fetchone() == (2 * int(sys.argv[2]),)`;

export const WORKLOADS = {
  'git clone, gc and fsck': `
    export GIT_CONFIG_GLOBAL=/dev/null GIT_TEMPLATE_DIR= HOME=/nonexistent
    git init -q "$C/origin"; cp -r "$SOURCE"/dir-* "$C/origin"
    git -C "$C/origin" add .; git -C "$C/origin" -c user.name=test -c user.email=test@localhost commit -qm files
    git clone -q "$A/origin" "$A/clone"; git -C "$A/clone" gc -q
    git -C "$B/clone" fsck --full --strict; test -z "$(git -C "$B/clone" status --porcelain)"
    diff -r "$SOURCE/dir-1" "$B/clone/dir-1"`,
  tar: `
    tar -C "$SOURCE" --format=posix --xattrs -cf "$C/tree.tar" .; mkdir "$A/tree"; tar -C "$A/tree" --xattrs -xpf "$A/tree.tar"
    tar -C "$B/tree" -df "$B/tree.tar"; ${SAME_AS_SOURCE('$B/tree')}`,
  'rsync twice, the second copying nothing': `
    rsync -aHX "$SOURCE/" "$A/tree/"; test -z "$(rsync -aHXi "$SOURCE/" "$B/tree/" | tee /dev/stderr)"
    ${SAME_AS_SOURCE('$C/tree')}`,
  'cp -a': `cp -a "$SOURCE" "$A/tree"; cp -a "$B/tree" "$B/again"; ${SAME_AS_SOURCE('$C/again')}`,
  'two SQLite writers': `
    python3 -c "${SQLITE_WRITER}" "$A/db" "$ROWS" & python3 -c "${SQLITE_WRITER}" "$B/db" "$ROWS"; wait $!
    python3 -c "${SQLITE_CHECK}" "$C/db" "$ROWS"`,
  'make -j, and what it built': `
    cd "$A"
    for n in $(seq 12); do echo "int f$n(void) { return $n; }" > "f$n.c"; done
    { echo '#include <stdio.h>'; printf 'int f%s(void);' $(seq 12)
      echo "int main(void) { printf(\\"%d\\", 0 $(printf '+ f%s()' $(seq 12))); }"; } > main.c
    echo 'main: $(patsubst %.c,%.o,$(wildcard *.c))' > Makefile
    make -s -j4; test "$("$B/main")" = 78; make -q -C "$C"
    echo 'int f1(void) { return 101; }' > "$C/f1.c"; make -s -j4 -C "$B"; test "$(./main)" = 178`,
  'python3 -m venv': `/usr/bin/python3 -m venv "$A/venv"; "$B/venv/bin/python" -m pip --version | grep -F "$B/venv"`,
  'fio with verification': `
    job() { fio --name=job --size=16m --bsrange=1k-256k --rw=randwrite --verify=crc32c --verify_state_save=0 "$@"; }
    for engine in psync mmap libaio; do
      truncate -s 16m "$C/$engine"
      job --filename="$A/$engine" --ioengine=$engine --iodepth=8 --direct=$([ $engine = libaio ] && echo 1 || echo 0)
      job --filename="$B/$engine" --verify_only
    done`,
  'fio on disjoint ranges of one file, from every node': `
    job() { fio --name=job --size=6000k --bs=6k --rw=randwrite --verify=crc32c --verify_state_save=0 "$@"; }
    truncate -s 18000k "$A/shared"
    job --filename="$A/shared" --offset=0 & first=$!
    job --filename="$B/shared" --offset=6000k & second=$!
    job --filename="$C/shared" --offset=12000k; wait $first; wait $second
    for offset in 0 6000k 12000k; do job --filename="$B/shared" --offset=$offset --verify_only; done`,
  dbench: `
    report=$(dbench -D "$A" -t 5 2); grep -q Throughput <<< "$report"; test -z "$(grep -E 'ERROR|failed' <<< "$report" | grep -v 'barrier semaphore')"
    diff <(cd "$A"; find . | sort) <(cd "$B"; find . | sort)`,
};
