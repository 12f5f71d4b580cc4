import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import fc from 'fast-check';
import { loadConfig, localNodeOf } from '#dist/config/load.js';
import { formatConfig } from '#dist/config/write.js';
import { ConfigError } from '#dist/base/errors.js';
import { fedfs, makeScratch, removeScratch } from '../support/cluster.mjs';

const SECRET = 'sixteen bytes!!\n';
const BASE = `secretFile: ./secret
nodes:
  - name: a
    address: 127.0.0.1:7001
    dir: ./a
`;
const node = (name, port, dir, more = '') =>
  `  - { name: ${name}, address: "127.0.0.1:${port}", dir: ${dir}${more} }\n`;

describe('the configuration', () => {
  let folder;
  const at = (name) => path.join(folder, name);
  const load = (content) => {
    fs.writeFileSync(at('cluster.yaml'), content);
    return loadConfig(at('cluster.yaml'));
  };
  const refuses = (content, pattern) =>
    assert.throws(
      () => load(content),
      (error) => {
        assert.ok(error instanceof ConfigError, error.stack);
        assert.match(error.message, /^[^\n]+; [^\n]+\.$/);
        assert.match(error.message, pattern);
        return true;
      },
    );

  beforeEach(() => {
    folder = makeScratch();
    fs.writeFileSync(at('secret'), SECRET, { mode: 0o600 });
  });
  afterEach(() => {
    removeScratch(folder);
    delete process.env.FEDFS_TEST_VALUE;
    delete process.env.FEDFS_NODE;
  });

  it('takes TCP for auto if it has tls', () => {
    assert.equal(load(`${BASE}tls: true`).transport, 'tcp');
  });

  it('can be named by a file URL', () => {
    const byPath = load(BASE);
    assert.deepEqual(loadConfig(pathToFileURL(at('cluster.yaml'))), byPath);
  });

  it('has a default for all but the nodes and the secret', () => {
    assert.deepEqual(load(BASE), {
      name: 'fedfs',
      secret: new TextEncoder().encode(SECRET),
      transport: 'auto',
      tls: false,
      replicas: 1,
      placement: 'local',
      migration: 'off',
      minFreeBytes: 2 ** 30,
      degraded: 'fail',
      revalidateMs: 1000,
      failureTimeoutMs: 5000,
      startTimeoutMs: 30_000,
      cacheSizeBytes: 256 * 2 ** 20,
      nfsAllow: ['127.0.0.0/8', '::1/128'],
      nfsRootSquash: true,
      nfsSecurePorts: true,
      nodes: [
        { name: 'a', address: { host: '127.0.0.1', port: 7001 }, dir: at('a'), mount: undefined, nfs: undefined },
      ],
      policies: [],
    });
  });

  it('reads every key, and reads back what it writes', () => {
    const config = load(`name: train $\${42}
secretFile: secret
transport: TCP
tls: yes
replicas: all
placement: most-free
minFree: 1.5 GB
degraded: partial
migration: Adaptive
revalidate: 10ms
failureTimeout: 2 s
startTimeout: 2min
cacheSize: 64M
nfsAllow: [10.0.0.0/24, 10.1.1.1, "fd00::1"]
nfsRootSquash: Off
nfsSecurePorts: false
nodes:
  - { name: 01, address: "[::1]:7001", dir: ~/data, mount: ./mnt, nfs: 12049 }
  - { name: 1.0, address: "GPU-2.example:7001", dir: /local, nfs: "0.0.0.0:2049" }
policies:
  - { path: /données//x/, placement: manager, replicas: 02, partition: branch, merge: [git, merge-file], immutable: false, history: { versions: 10, age: 7d } }
`);
    assert.deepEqual(config, {
      name: 'train ${42}',
      secret: new TextEncoder().encode(SECRET),
      transport: 'tcp',
      tls: true,
      replicas: 4095,
      placement: 'most-free',
      migration: 'adaptive',
      minFreeBytes: 1.5e9,
      degraded: 'partial',
      revalidateMs: 10,
      failureTimeoutMs: 2000,
      startTimeoutMs: 120_000,
      cacheSizeBytes: 64 * 2 ** 20,
      nfsAllow: ['10.0.0.0/24', '10.1.1.1/32', 'fd00::1/128'],
      nfsRootSquash: false,
      nfsSecurePorts: false,
      nodes: [
        {
          name: '01',
          address: { host: '::1', port: 7001 },
          dir: path.join(os.homedir(), 'data'),
          mount: at('mnt'),
          nfs: { host: '127.0.0.1', port: 12049 },
        },
        {
          name: '1.0',
          address: { host: 'gpu-2.example', port: 7001 },
          dir: '/local',
          mount: undefined,
          nfs: { host: '0.0.0.0', port: 2049 },
        },
      ],
      policies: [
        {
          path: '/donn\xc3\xa9es/x',
          placement: 'manager',
          replicas: 2,
          immutable: false,
          history: { versions: 10, ageMs: 7 * 86_400_000 },
          partition: 'branch',
          merge: ['git', 'merge-file'],
        },
      ],
    });
    assert.deepEqual(load(formatConfig(config, 'secret')), config);
  });

  it('writes any directory name so that it reads back', () => {
    const config = load(BASE);
    const names = fc.array(fc.constantFrom('$', '{', '}', '${HOME}', '~', '"', '\\', '\n', ' ', 'é', '#'), {
      minLength: 1,
    });
    const property = fc.property(names, (parts) => {
      const dir = at(parts.join(''));
      assert.equal(load(formatConfig({ ...config, nodes: [{ ...config.nodes[0], dir }] }, 'secret')).nodes[0].dir, dir);
    });
    fc.assert(property, { seed: 1 });
  });

  it('takes an object, whose paths start at the working directory', () => {
    const nodes = [{ name: 'a', address: 'localhost:7001', dir: 'store', mount: undefined }];
    const config = loadConfig({ secretFile: at('secret'), minFree: 0, nfsRootSquash: false, nodes });
    assert.deepEqual(
      [config.nodes[0].dir, config.minFreeBytes, config.nfsRootSquash],
      [path.resolve('store'), 0, false],
    );
    assert.throws(() => loadConfig({ nodez: [] }), /"nodez" is unknown; the nearest known key is "nodes"/);
  });

  it('expands variables, and refuses one that is unset or empty', () => {
    const text = BASE.replace('./a', '${FEDFS_TEST_VALUE}/a');
    refuses(text, /line 5, the variable FEDFS_TEST_VALUE is not set/);
    process.env.FEDFS_TEST_VALUE = '';
    refuses(text, /is empty/);
    process.env.FEDFS_TEST_VALUE = '/scratch/$& ${HOME}';
    assert.equal(load(text).nodes[0].dir, '/scratch/$& ${HOME}/a');
  });

  it('follows anchors and merges', () => {
    const { nodes } = load(`secretFile: secret
nodes:
  - &first { name: a, address: "a.example:1", dir: /local }
  - { <<: *first, name: b, address: "b.example:1" }
`);
    assert.deepEqual(
      nodes.map(({ name, dir }) => name + dir),
      ['a/local', 'b/local'],
    );
  });

  it('keeps a number in JSON as it is written', () => {
    const text = '{"secretFile": "secret", "nodes": [{"name": 1.0, "address": "a.example:1", "dir": "/d"}]}';
    assert.equal(load(text).nodes[0].name, '1.0');
  });

  it('takes the largest federation', () => {
    const nodes = Array.from({ length: 4096 }, (_, index) => ({
      name: `n${index}`,
      address: `h${index}.example:1`,
      dir: '/d',
    }));
    assert.equal(load(JSON.stringify({ secretFile: 'secret', nodes: nodes.slice(1) })).nodes.length, 4095);
    refuses(JSON.stringify({ secretFile: 'secret', nodes }), /4096 items; give at most 4095/);
  });

  it('loads the YAML library only for YAML', () => {
    const script = `require('#dist/config/load.js').loadConfig(process.argv[1]);
      console.log(Object.keys(require.cache).some((file) => file.includes('node_modules/yaml/')))`;
    const loadsYaml = () => execFileSync(process.execPath, ['-e', script, at('cluster.yaml')], { encoding: 'utf8' });
    const config = load(BASE);
    assert.equal(loadsYaml(), 'true\n');
    load(formatConfig(config, 'secret'));
    assert.equal(loadsYaml(), 'false\n');
  });

  describe('as people save it', () => {
    const utf16 = (text) => Buffer.from(text, 'utf16le');
    const savings = {
      'a byte-order mark': (text) => `\ufeff${text}`,
      CRLF: (text) => text.replaceAll('\n', '\r\n'),
      'CRLF converted twice': (text) => text.replaceAll('\n', '\r\r\n'),
      'the marks of two joined files': (text) => `\ufeff# First\n\ufeff${text}`,
      CR: (text) => text.replaceAll('\n', '\r'),
      'UTF-16': (text) => utf16(`\ufeff${text}`),
      'big-endian UTF-16': (text) => utf16(`\ufeff${text}`).swap16(),
      'blank lines and trailing spaces': (text) => `\n${text.replaceAll('\n', '  \n\n')}`,
    };
    for (const [name, save] of Object.entries(savings)) {
      it(`means the same with ${name}`, () => {
        const yaml = BASE.replace('./a', './données');
        const clean = load(yaml);
        assert.deepEqual(load(save(yaml)), clean);
        assert.deepEqual(load(save(formatConfig(clean, 'secret'))), clean);
      });
    }

    it('names the same line, whatever its encoding and line ends', () => {
      for (const name of ['a byte-order mark', 'CRLF', 'CRLF converted twice', 'CR', 'UTF-16']) {
        refuses(savings[name](`${BASE}\n\n# Why\nplacment: local`), /line 9, the key "placment"/);
      }
    });

    it('means the same with switches, sizes and durations in any usual spelling', () => {
      const clean = load(`${BASE}tls: true\nnfsRootSquash: false\ncacheSize: 268435456\nrevalidate: 5000ms`);
      for (const [yes, no, size, time] of [
        ['yes', 'Off', '256M', '5 s'],
        ['"ON"', 'NO # Why', '256 MiB', '5sec'],
      ]) {
        assert.deepEqual(
          load(`${BASE}tls: ${yes}\nnfsRootSquash: ${no}\ncacheSize: ${size}\nrevalidate: ${time}`),
          clean,
        );
      }
    });
  });

  describe('is refused', () => {
    const bomb = Array.from({ length: 12 }, (_, n) => `k${n}: &k${n} [${Array(9).fill(n ? `*k${n - 1}` : 'x')}]`).join(
      '\n',
    );
    const cases = {
      'with an unknown key': [`${BASE}placment: local`, /line 6, the key "placment" is unknown.*"placement"/],
      'with an unknown key in a node': [`${BASE}    directory: x`, /line 6.*nearest known key is "dir"/],
      'with an unknown key in JSON': ['{\n\t"name": "x",\n\n\t"cache_size":\n1\n}', /line 4.*"cacheSize"/],
      'with a repeated key': [`${BASE}name: x\nname: y`, /line 7, the key "name" is given twice/],
      'with a repeated key in JSON': ['{"name": "x",\n"name": "y"}', /line 2, the key "name" is given twice/],
      'with tabs': ['nodes:\n\t- name: a', /line 2.*indent with spaces/],
      'with a no-break space': [BASE.replace(': ./secret', ':\u00a0./secret'), /line 1.*no-break space/],
      'with two documents': [`${BASE}---\nname: x`, /line 6.*several documents/],
      'with a path in Latin-1': [Buffer.from(BASE.replace('./a', './caf\xe9'), 'latin1'), /line 5.*not UTF-8/],
      'with a comment in Latin-1': [Buffer.from(`${BASE}# caf\xe9`, 'latin1'), /line 6.*not UTF-8.*save the file as/],
      'in UTF-16 without a mark': [Buffer.from(BASE, 'utf16le'), /line 1.*nor UTF-16 with a byte-order mark/],
      'with an alias that has no anchor': [`${BASE}name: &x [*x]`, /line 6, the alias "x" has no anchor/],
      'with a merge of what has no keys': [`${BASE}    <<: x`, /line 6, "<<" has no keys to merge/],
      'with a fault in an item of JSON': ['{"nfsAllow": [\n"::1",\n"x"]}', /line 3, a network in nfsAllow is "x"/],
      'when empty': ['', /the file is empty/],
      'when too large': [`#${' '.repeat(1 << 20)}`, /larger than the limit of 1 MiB/],
      'with an alias bomb': [bomb, /more than 200000 values/],
      'with an alias bomb of one long text': [
        `${BASE}nfsAllow: [&a "10.0.0.1${' '.repeat(500_000)}", ${'*a, '.repeat(9000)}]`,
        /line 6, there are more than 200000 values/,
      ],
      'with endless nesting': ['['.repeat(1 << 20), /line 1, values are nested more than 16 deep/],
      'with a mebibyte of mistakes': [']\n'.repeat(1 << 19), /line 1, the text is not valid YAML/],
      'with a mebibyte of what may be comments': [
        Buffer.from(`x${' #'.repeat(500_000)}"\xe9`, 'latin1'),
        /line 1, the text is not UTF-8/,
      ],
      'with an invisible character in a key': [`${BASE}\u200btls: true`, /line 6, the key "\\u200btls" is unknown/],
      'with a path in typographic quotes': [BASE.replace('./a', '\u201c./a\u201d'), /line 5.*typographic quotes/],
      'without nodes': ['secretFile: secret', /there are no nodes/],
      'without a secret': [BASE.replace(/.*/, ''), /there is no secretFile/],
      'with a node that has no directory': [BASE.replace('    dir: ./a\n', ''), /line 3, a node has no dir/],
      'with a duration that has no unit': [`${BASE}failureTimeout: 5`, /line 6, failureTimeout is "5".*with its unit/],
      'with too short a revalidate': [`${BASE}revalidate: 9ms`, /at least 10ms/],
      'with a timeout that no timer can hold': [`${BASE}startTimeout: 30d`, /at most 1d/],
      'with a decimal comma': [`${BASE}minFree: 1,5G`, /minFree is "1,5G"/],
      'with a wrong choice': [`${BASE}transport: udp`, /one of auto, rdma, tcp/],
      'with a wrong network': [`${BASE}nfsAllow:\n  - 10.0.0.0/33`, /line 7/],
      'with a port out of range': [BASE.replace('7001', '70001'), /line 4.*port from 1 to 65535/],
      'with port 0': [BASE.replace('7001', '0'), /line 4/],
      'with a wildcard address': [BASE.replace('127.0.0.1', '0.0.0.0'), /at which the others reach/],
      'with a wildcard address written out': [BASE.replace('127.0.0.1:7001', '"[0::0:0]:7001"'), /the others reach/],
      'with tls over rdma': [`${BASE}tls: on\ntransport: rdma`, /line 7, the transport is rdma.*cannot encrypt/],
      'with a slash in a node name': [BASE.replace('name: a', 'name: a/b'), /line 3, name is "a\/b"/],
      'with a relative policy path': [`${BASE}policies: [{ path: x }]`, /starts with "\/"/],
      'with a merge command where nothing branches': [
        `${BASE}policies: [{ path: /x, merge: [x] }]`,
        /partition: branch/,
      ],
      'with a history of no versions': [`${BASE}policies: [{ path: /x, history: { versions: 0 } }]`, /from 1 to/],
      'with two policies for a path': [`${BASE}policies: [{ path: /x }, { path: /x/ }]`, /same path/],
      'with a repeated node name': [BASE + node('a', 7002, 'b'), /line 6, the node name "a" is used twice/],
      'with a repeated address': [BASE + node('b', 7001, 'b'), /line 6.*already used by node "a"/],
      "with NFS on a node's port": [BASE + node('b', 7002, 'b', ', nfs: 7001'), /already used by node "a"/],
      'with equal stores': [BASE + node('b', 7002, 'a/'), /store of node "b".*same directory as the store of node "a"/],
      'with nested stores': [BASE + node('b', 7002, 'a/x/y'), /store of node "b".*inside the store of node "a"/],
      'with a mount point in a store': [BASE + node('b', 7002, 'b', ', mount: a/m'), /mount point.*inside the store/],
      'with a store in a mount point': [BASE + node('b', 7002, 'm/b', ', mount: m'), /store.*inside the mount point/],
    };
    for (const [name, [content, pattern]] of Object.entries(cases)) it(name, () => refuses(content, pattern));

    it('with stores nested through a symbolic link, but not with names that only start alike', () => {
      fs.mkdirSync(at('a/inner'), { recursive: true });
      fs.symlinkSync('a/inner/..', at('link'));
      refuses(BASE + node('b', 7002, 'link/inner'), /inside the store of node "a"/);
      assert.equal(load(BASE + node('b', 7002, 'ab')).nodes.length, 2);
    });

    it('with a secret that is open to others, short, missing or not a file', () => {
      fs.chmodSync(at('secret'), 0o640);
      refuses(BASE, /line 1.*open to other users.*chmod 600/);
      fs.chmodSync(at('secret'), 0o600);
      fs.truncateSync(at('secret'), 15);
      refuses(BASE, /fewer than 16 bytes/);
      fs.rmSync(at('secret'));
      refuses(BASE, /no such file/);
      execFileSync('mkfifo', [at('secret')]);
      refuses(BASE, /not a regular file/);
    });

    it('by a command with status 2', async () => {
      const { status, stderr } = await fedfs(['ls', '--config', at('absent.yaml')]);
      assert.equal(status, 2);
      assert.match(stderr, /^fedfs: Cannot read .*absent.yaml: no such file or directory; .*\.\n$/);
    });
  });

  it('counts as local the node asked for, else FEDFS_NODE, else the first on this host, else the first', () => {
    const remote = BASE.replace('127.0.0.1', 'far.example');
    const config = load(remote + node('b', 7002, 'b') + node('c', 7003, 'c'));
    assert.equal(localNodeOf(load(remote)), 'a');
    assert.equal(localNodeOf(config), 'b');
    process.env.FEDFS_NODE = 'c';
    assert.equal(localNodeOf(config), 'c');
    assert.equal(localNodeOf(config, 'a'), 'a');
  });
});
