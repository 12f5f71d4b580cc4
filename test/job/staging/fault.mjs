// Loaded into each process of a transfer. It strikes when a copy has written the second mebibyte of a file, which no
// watcher outside could be sure to catch.
import fs from 'node:fs';
import { ContentsCopier } from '#dist/job/copy/contents.js';
import { eventually } from '../../support/cluster.mjs';

const isHelper = process.argv[2] === 'internal:staging-helper';
const FAULTS = {
  'kill all': () => process.kill(0, 'SIGKILL'),
  'kill helper': () => isHelper && process.kill(process.pid, 'SIGKILL'),
  'terminate helper': () => isHelper && process.kill(process.pid, 'SIGTERM'),
  'flip a byte': (writer, data, offset) => writer.write(Buffer.of(data[5] ^ 1), offset + 5),
  grow: () => fs.appendFileSync(`${process.env.FEDFS_TEST_FOLDER}/source`, 'more'),
  change: () => fs.utimesSync(`${process.env.FEDFS_TEST_FOLDER}/source`, 1, 1),
  'wait for go': () => {
    fs.writeFileSync(`${process.env.FEDFS_TEST_FOLDER}/waiting`, '');
    return eventually(() => fs.existsSync(`${process.env.FEDFS_TEST_FOLDER}/go`) || (isHelper && !process.connected));
  },
};

const { copy } = ContentsCopier.prototype;
ContentsCopier.prototype.copy = function (reader, writer, onCopied) {
  const write = async (data, offset) => {
    await writer.write(data, offset);
    if (offset === 1 << 20) await FAULTS[process.env.FEDFS_TEST_FAULT](writer, data, offset);
  };
  return copy.call(this, reader, { write, setAttributes: (changes) => writer.setAttributes(changes) }, onCopied);
};
