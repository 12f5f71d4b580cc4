// Work that leaves nothing behind: each cycle makes a file or directory, looks at it, renames it and removes it.
import fs from 'node:fs/promises';

const CONTENTS = 'x'.repeat(100);
let cycles = 0;

/** The calls of a cycle on `node:fs` beneath a mount, or on the library's `fs`. */
export function through(api = fs, top = '') {
  return {
    writeFile: (name) => api.writeFile(`${top}/${name}`, CONTENTS),
    readFile: (name) => api.readFile(`${top}/${name}`),
    mkdir: (name) => api.mkdir(`${top}/${name}`),
    readdir: (name) => api.readdir(`${top}/${name}`),
    rename: (from, to) => api.rename(`${top}/${from}`, `${top}/${to}`),
    unlink: (name) => api.unlink(`${top}/${name}`),
    rmdir: (name) => api.rmdir(`${top}/${name}`),
  };
}

/** The same on a `Client` of test/frontends/nfs. */
export async function throughNfs(client) {
  const handle = await client.find('/');
  const find = async (name) => (await client.ok('lookup', { handle, name })).handle;
  return {
    writeFile: async (name) =>
      client.write((await client.ok('create', { handle, name })).handle, CONTENTS, {
        stability: 'UNSTABLE',
      }),
    readFile: async (name) => client.readText(await find(name)),
    mkdir: (name) => client.ok('mkdir', { handle, name }),
    readdir: async (name) => client.list(await find(name)),
    rename: (from, to) => client.ok('rename', { handle, name: from, to: { handle, name: to } }),
    unlink: (name) => client.ok('remove', { handle, name }),
    rmdir: (name) => client.ok('rmdir', { handle, name }),
  };
}

const KINDS = { files: ['writeFile', 'readFile', 'unlink'], directories: ['mkdir', 'readdir', 'rmdir'] };

/** No name is used twice. @param reader Looks at what `writer` makes. */
export async function churn(kind, count, writer, reader = writer) {
  const [make, look, remove] = KINDS[kind];
  for (let done = 0; done < count; done++) {
    const [made, renamed] = [`made-${++cycles}`, `renamed-${cycles}`];
    await writer[make](made);
    await reader[look](made);
    await writer.rename(made, renamed);
    await writer[remove](renamed);
  }
}
