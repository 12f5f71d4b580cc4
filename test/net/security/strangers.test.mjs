import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import { assertRefused } from '../../cli/helpers.mjs';
import { eventually, prepareCluster, Program } from '../../support/cluster.mjs';
import { hasProgram, isRoot, need } from '../../support/needs.mjs';

const [NAME, CONTENT] = ['a-name-to-keep-quiet', 'results nobody may see'];
const HOST = '127.0.0.1';
/** A challenge, and the lengths of two messages. */
const BYTES_BEFORE_PROOF = 39 + 2 * 8;

const portOf = (node) => Number(node.address.split(':')[1]);

/** Sends `bytes` and hangs up. @returns all that came back. */
async function exchange(port, bytes) {
  const received = [];
  const socket = net.connect(port, HOST).on('error', () => undefined);
  socket.on('data', (data) => received.push(data)).end(bytes);
  await new Promise((resolve) => socket.on('close', resolve));
  return Buffer.concat(received);
}

/** Plays the caller's side of a recorded conversation, each turn when the node has answered the last. */
async function replay(port, turns) {
  const received = [];
  const socket = net.connect(port, HOST).on('error', () => undefined);
  const closed = new Promise((resolve) => socket.on('close', resolve));
  socket.on('data', (data) => received.push(data)).write(turns[0]);
  await once(socket, 'data');
  socket.end(Buffer.concat(turns.slice(1)));
  await closed;
  return Buffer.concat(received);
}

/** Records what crosses the ports of `nodes` on loopback while `work` runs. */
async function capture(file, nodes, work) {
  const filter = nodes.map((node) => `tcp port ${portOf(node)}`).join(' or ');
  const dumpcap = new Program('dumpcap', ['-q', '-i', 'lo', '-B', '32', '-f', filter, '-w', file]);
  // A marker shows in the file only after all that went before it.
  const catchUp = (marker) =>
    eventually(async () => {
      assert(dumpcap.isRunning, dumpcap.stderr);
      await exchange(portOf(nodes[0]), marker);
      return fs.existsSync(file) && fs.readFileSync(file).includes(marker);
    });
  try {
    await catchUp('the capture begins');
    await work();
    await catchUp('the capture ends');
  } finally {
    await dumpcap.stop();
  }
  return fs.readFileSync(file);
}

for (const tls of [false, true]) {
  describe(`a federation with tls: ${tls} @slow`, () => {
    let cluster;

    /** The federation's configuration, with `changes`. */
    function configWith(changes) {
      const file = `${cluster.root}/changed.json`;
      fs.writeFileSync(file, JSON.stringify({ ...cluster.config, ...changes }));
      return file;
    }

    before(async () => {
      const trees = { a: { [`/${NAME}`]: CONTENT }, b: { '/large': `${CONTENT}\n`.repeat(20_000) } };
      cluster = await prepareCluster(trees, { config: { tls } });
      await cluster.start();
    });
    after(() => cluster.close());

    it(`${tls ? 'shows no' : 'shows'} names and contents to a capture, and never the secret`, async function () {
      need(this, isRoot && hasProgram('dumpcap'), 'root and dumpcap');
      const packets = await capture(`${cluster.root}/capture.pcapng`, cluster.nodes, async () => {
        await cluster.output(['get', '/', 'copy']);
        await cluster.output(['put', '--spread', 'copy', '/again']);
      });
      assert.equal(fs.readFileSync(`${cluster.root}/copy/${NAME}`, 'utf8'), CONTENT);
      assert(packets.length > 2 * fs.statSync(`${cluster.root}/copy/large`).size, 'the data was captured');
      assert.deepEqual([packets.includes(NAME), packets.includes(CONTENT)], [!tls, !tls]);
      assert(!packets.includes(fs.readFileSync(cluster.config.secretFile)));
    });

    it('gives nothing to a client with another secret, or with the other setting', async () => {
      const secretFile = `${cluster.root}/guess`;
      fs.writeFileSync(secretFile, randomBytes(32), { mode: 0o600 });
      const cat = (changes) => cluster.fedfs(['cat', `/${NAME}`, '--config', configWith(changes)]);
      assertRefused(await cat({ secretFile }), 1, /has a different secret/);
      assertRefused(await cat({ tls: !tls }), 1, /has "tls: true"/);
    });

    it('gives nothing to one who replays a client’s conversation, with its handshake or without', async () => {
      const port = portOf(cluster.node('a'));
      const conversations = [];
      const tap = net.createServer((client) => {
        const [node, said] = [net.connect(port, HOST), []];
        conversations.push(said);
        client.on('data', (data) => said.push(data)).on('error', () => node.destroy());
        node.on('error', () => client.destroy());
        client.pipe(node).pipe(client);
      });
      await once(tap.listen(0, HOST), 'listening');
      try {
        const [a, b] = cluster.config.nodes;
        const config = configWith({ nodes: [{ ...a, address: `${HOST}:${tap.address().port}` }, b] });
        assert.equal(await cluster.output(['cat', `/${NAME}`, '--config', config]), CONTENT);
      } finally {
        tap.close();
      }
      const whole = conversations.filter((said) => said.length > 2);
      assert.notEqual(whole.length, 0);
      for (const said of whole) {
        // A challenge, and then a refusal: a proof of zeros, or TLS's own hello.
        const answer = await replay(port, said);
        assert(!answer.includes(CONTENT) && answer.length < 512, `it answered with ${answer.length} bytes`);
        if (!tls) assert.deepEqual(answer.subarray(BYTES_BEFORE_PROOF), Buffer.alloc(32));
        assert.equal((await exchange(port, Buffer.concat(said.slice(2)))).length, 0);
      }
    });

    it('listens on no other address of its host', async () => {
      const [error] = await once(net.connect(portOf(cluster.node('a')), '127.0.0.2'), 'error');
      assert.equal(error.code, 'ECONNREFUSED');
    });
  });
}
