import assert from 'node:assert/strict';
import { prepareCluster } from '../../support/cluster.mjs';
import { PATIENT, runProgram } from './federation.mjs';

const ROUNDS = 40;
const RECORD_SIZES = [20, 5000, 300_000, 1 << 20];

/** One of four node processes. It prints what it won; the first also prints the log as it finds it in the end. */
async function racer({ startNode }, name, rounds, recordSizes) {
  const { fs, close } = await startNode({ name, inline: name < 'c' });
  const meet = async (place) => {
    await fs.mkdir(`/meet/${place}/${name}`, { recursive: true });
    while ((await fs.readdir(`/meet/${place}`)).length < 4) await new Promise((resolve) => setTimeout(resolve, 1));
  };
  const wins = [];
  const attempt = (path, work) =>
    work.then(
      () => wins.push(path),
      (error) => (error.code === 'EEXIST' ? undefined : Promise.reject(error)),
    );
  for (let round = 0; round < rounds; round++) {
    await meet(round);
    await Promise.all([
      attempt(`/file-${round}`, fs.writeFile(`/file-${round}`, name, { flag: 'wx' })),
      attempt(`/dir-${round}`, fs.mkdir(`/dir-${round}`)),
    ]);
  }

  await meet('appends');
  const log = await fs.open('/log', 'a');
  for (let round = 0; round < rounds; round++) {
    const record = `${`${name} ${round} `.padEnd(recordSizes[round < 8 ? round % 4 : round % 2] - 1, name)}\n`;
    await (round % 3 === 0 ? fs.appendFile('/log', record) : log.write(record));
  }
  await log.close();

  await meet('done');
  const lines = (await fs.readFile('/log', 'utf8')).split('\n').slice(0, -1);
  const records = lines.map((line) => `${/^(([a-d]) \d+) \2+$/.exec(line)?.[1]} ${line.length + 1}`);
  const owners = await Promise.all(Array.from({ length: rounds }, (_, round) => fs.readFile(`/file-${round}`, 'utf8')));
  process.once('SIGTERM', close);
  console.log(JSON.stringify({ wins, records, owners }));
}

describe('four node processes at once @slow', () => {
  const names = ['a', 'b', 'c', 'd'];
  const eachRound = (make) => Array.from({ length: ROUNDS }, (_, round) => make(round));
  let cluster, programs, reports;

  before(async () => {
    cluster = await prepareCluster(4, { config: PATIENT });
    programs = names.map((name) => runProgram(cluster, racer, [name, ROUNDS, RECORD_SIZES]));
    await Promise.all(programs.map((program) => program.printed(/\n/)));
    reports = programs.map((program) => JSON.parse(program.stdout));
  });

  after(async () => {
    await Promise.all(programs.map((program) => program.stop()));
    await cluster.close();
  });

  it("have exactly one winner of each open with 'wx' and each mkdir", () => {
    const prizes = eachRound((round) => [`/file-${round}`, `/dir-${round}`]).flat();
    assert.deepEqual(reports.flatMap(({ wins }) => wins).sort(), prizes.sort());
    const winners = eachRound((round) => names[reports.findIndex(({ wins }) => wins.includes(`/file-${round}`))]);
    for (const { owners } of reports) assert.deepEqual(owners, winners);
  });

  it("append every record whole, and each one's in order", () => {
    const { records } = reports[0];
    assert.equal(records.length, names.length * ROUNDS);
    for (const [index, name] of names.entries()) {
      const expected = eachRound((round) => `${name} ${round} ${RECORD_SIZES[round < 8 ? round % 4 : round % 2]}`);
      assert.deepEqual(
        records.filter((record) => record.startsWith(`${name} `)),
        expected,
      );
      assert.deepEqual(reports[index].records, records);
    }
  });
});
