import { Argument, Command, CommanderError, Option } from 'commander';
import { installedVersion } from '../base/installation';
import { PLACEMENTS, TRANSPORT_CHOICES } from '../config/config';
import { LOG_LEVELS } from '../base/log';
import { LAUNCHER_KINDS } from '../job/launch/protocol';
import { EXIT, printError, reportFailure } from './exit';

/** Only the command in use is loaded. `import()` would first have to start Node's other module loader. */
const load = {
  completion: () => require('./commands/completion') as typeof import('./commands/completion'),
  copy: () => require('./commands/copy') as typeof import('./commands/copy'),
  doctor: () => require('./commands/doctor') as typeof import('./commands/doctor'),
  files: () => require('./commands/files') as typeof import('./commands/files'),
  history: () => require('./commands/history') as typeof import('./commands/history'),
  launch: () => require('./commands/launch') as typeof import('./commands/launch'),
  ls: () => require('./commands/ls') as typeof import('./commands/ls'),
  members: () => require('./commands/members') as typeof import('./commands/members'),
  mount: () => require('./commands/mount') as typeof import('./commands/mount'),
  node: () => require('./commands/node') as typeof import('./commands/node'),
  reports: () => require('./commands/reports') as typeof import('./commands/reports'),
  reshape: () => require('./commands/reshape') as typeof import('./commands/reshape'),
};

const COMMON_OPTIONS = {
  config: () => new Option('--config <file>', 'the configuration (default: $FEDFS_CONFIG)'),
  node: () =>
    new Option('--node <name>', 'the node that counts as local (default: $FEDFS_NODE, or the first on this host)'),
  json: () => new Option('--json', 'print JSON'),
  logLevel: () => new Option('--log-level <level>', 'how much to log on stderr').choices(LOG_LEVELS),
};
type CommonKey = keyof typeof COMMON_OPTIONS;
const CONFIGURED: CommonKey[] = ['config', 'logLevel'];
const CLIENT: CommonKey[] = ['config', 'node', 'logLevel'];
const REPORT: CommonKey[] = ['json', ...CLIENT];

class CommandWithExamples extends Command {
  override createCommand(name?: string): CommandWithExamples {
    return new CommandWithExamples(name);
  }

  examples(...lines: string[]): this {
    return this.addHelpText('after', `\nExamples:\n${lines.map((line) => `  ${line}`).join('\n')}`);
  }
}

let status: number = EXIT.ok;
let helpHint = 'fedfs --help';

const root = new CommandWithExamples('fedfs')
  .description('One file tree from the directories already on your nodes, for the length of a job.')
  .version(installedVersion())
  .enablePositionalOptions()
  .exitOverride()
  .configureOutput({ outputError: printUsageError })
  .hook('preSubcommand', (_, command) => void (helpHint = `fedfs help ${command.name()}`))
  .examples(
    'fedfs run --dir /disk1/data --dir /disk2/data --mount /tmp/fed -- python train.py /tmp/fed',
    'eval "$(fedfs up --dir /disk1/data --dir /disk2/data)"; fedfs ls -l /; fedfs down',
    'fedfs help put',
  )
  .addHelpText('after', '\nExit status: 0; 1 failed; 2 wrong usage or configuration; 3 answered, but a node is lost.');
for (const option of Object.values(COMMON_OPTIONS)) root.addOption(option().hideHelp());
root
  .command('__complete [words...]', { hidden: true })
  .action((words: string[]) => load.completion().complete(root, words));

/** @returns the exit status. It prints any failure itself. */
export async function runProgram(args: readonly string[]): Promise<number> {
  try {
    await root.parseAsync(args, { from: 'user' });
    return status;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.ok : EXIT.usage;
    return reportFailure(error);
  }
}

function printUsageError(text: string): void {
  const cause = text
    .trim()
    .replace(/^error: |\.$/g, '')
    .replace('\n(Did', ' (did')
    .replace(/\. (\w)/g, (_, first: string) => `: ${first.toLowerCase()}`);
  printError(`${cause.charAt(0).toUpperCase()}${cause.slice(1)}; see "${helpHint}".`);
}

/** Gets the command's arguments, then its options. It gives the exit status, or nothing for success. */
type Handler = (...args: never[]) => Promise<number> | Promise<void>;

function add(syntax: string, description: string, common: CommonKey[], handler: () => Handler): CommandWithExamples {
  const command = root.command(syntax).description(description);
  for (const key of common) command.addOption(COMMON_OPTIONS[key]());
  return command.action(async () => {
    const args = [...(command.processedArgs as unknown[]), command.optsWithGlobals()] as never[];
    status = (await handler()(...args)) ?? EXIT.ok;
  });
}

const collect = (value: string, earlier: string[] = []) => [...earlier, value];

function withLaunchOptions(command: CommandWithExamples): CommandWithExamples {
  return command
    .option('--config <file>', 'a configuration, which the other options override')
    .option('--dir <[name=]path>', "a node's directory, on every host; repeat it for more nodes", collect)
    .option('--hosts <list|@file>', 'start nodes on these hosts by ssh, such as gpu[01-08,12],login')
    .option('--mount <path>', 'mount the tree here, on every host')
    .option('--nfs <[host:]port>', 'serve NFS; further nodes on a host take the following ports')
    .option('--placement <policy>', `where new files go: ${PLACEMENTS.join(', ')}`)
    .option('--transport <kind>', TRANSPORT_CHOICES.join(', '))
    .option('--interface <name>', 'the network to listen on, such as ib0')
    .option('--replicas <count>', 'copies of each file, or "all"')
    .option('--stage-in <local:path>', 'spread a tree over the nodes at the start; repeatable', collect)
    .option('--stage-out <path:local>', 'copy a tree out at the end, whatever happens; repeatable', collect)
    .option('--immutable <path>', 'refuse changes to a tree, and cache it for good; repeatable', collect)
    .option('--stop-before <duration>', "with run: send the command SIGTERM this long before Slurm's time limit")
    .addOption(
      new Option('--launcher <kind>', 'how to start the nodes (default: slurm in a job)').choices(LAUNCHER_KINDS),
    );
}

// Starting and stopping
withLaunchOptions(
  add('run <command...>', 'start a federation, run a command, and stop it', ['logLevel'], () => load.launch().run),
)
  .usage('[options] -- <command...>')
  .passThroughOptions()
  .examples(
    'fedfs run --dir /disk1/data --dir /disk2/data --mount /tmp/fed -- python train.py /tmp/fed',
    'fedfs run --dir /local/scratch --mount /tmp/fed --stage-out /out:./out --stop-before 5m -- srun ./simulate',
    'fedfs run --dir a=./a --dir b=./b -- fedfs get / merged',
  )
  .addHelpText('after', '\nExits as the command did, or with 125 if the federation itself failed.');
withLaunchOptions(add('up', 'start a federation in the background', ['logLevel'], () => load.launch().up)).examples(
  'eval "$(fedfs up --dir /disk1/data --dir /disk2/data --mount /tmp/fed)"',
  `eval "$(fedfs up --hosts 'gpu[01-08]' --dir /local/scratch --mount /tmp/fed)"`,
);
add('down', 'stop a federation that "up" started', CONFIGURED, () => load.launch().down)
  .option('--stage-out <path:local>', 'copy a tree out first; repeatable', collect)
  .examples('fedfs down', 'fedfs down --stage-out /results:./results');
add('node', 'run one node in the foreground', CONFIGURED, () => load.node().node)
  .requiredOption('--name <name>', "which of the configuration's nodes this is")
  .examples('fedfs node --config cluster.yaml --name a');
add('mount <path>', 'mount the tree as a client, in the foreground', CLIENT, () => load.mount().mount).examples(
  'fedfs mount /tmp/fed &',
);

// Members
add('join', 'add a node on this machine, in the background', CONFIGURED, () => load.members().joinFederation)
  .requiredOption('--dir <[name=]path>', "its directory; a lost node's starts that node again")
  .option('--address <host:port>', 'where it listens (default: a free port on the network of the others)')
  .option('--mount <path>', 'mount the tree here')
  .examples('fedfs join --dir /disk3/data', 'fedfs join --dir gpu09=/local --mount /tmp/fed');
add('leave <node>', 'remove a node, and stop it', CLIENT, () => load.members().leave)
  .option('--drain', 'first copy the files that are only there to the others')
  .examples('fedfs leave --drain n3');
add('evict <node>', 'give up a lost node', CLIENT, () => load.members().evict)
  .option('--force', 'even without a majority, on your word that it is dead')
  .examples('fedfs evict n3', 'fedfs evict --force n2');

// Files
add('ls [path...]', 'list directories', REPORT, () => load.ls().ls)
  .option('-l, --long', 'with mode, owner, size and time')
  .option('-R, --recursive', 'with subdirectories')
  .option('-a, --all', 'with names that start with a dot, as always')
  .examples('fedfs ls -lR /results');
add('stat <path...>', "show a file's attributes", REPORT, () => load.files().stat)
  .option('-L, --dereference', 'follow a symbolic link')
  .examples('fedfs stat --json /results/rank-0.json');
add('cat <path...>', 'print files', CLIENT, () => load.files().cat)
  .option('--version <version>', 'print this version from its history')
  .examples('fedfs cat /logs/rank-0.log | tail');
add('mkdir <path...>', 'make directories', CLIENT, () => load.files().makeDirectories)
  .option('-p, --parents', 'make parents too, and accept one that exists')
  .examples('fedfs mkdir -p /results/run-7');
add('rm <path...>', 'remove files', CLIENT, () => load.files().rm)
  .option('-r, --recursive', 'remove directories and all they hold')
  .option('-f, --force', 'accept a path that does not exist')
  .examples('fedfs rm -r /scratch');
add('mv <source> <target...>', 'rename a file, or move files into a directory', CLIENT, () => load.files().mv)
  .usage('[options] <source...> <target>')
  .examples('fedfs mv /model.tmp /model', 'fedfs mv /a.log /b.log /logs');
add('put <local> <path>', 'copy a file or tree in, as cp -a does', CLIENT, () => load.copy().put)
  .option('--spread', 'deal the files over all nodes')
  .examples('fedfs put --spread ./dataset /dataset', 'fedfs put --node b input.csv /');
add('get <path> <local>', 'copy a file or tree out, as cp -a does', CLIENT, () => load.copy().get)
  .option('--at <time>', 'as it was then, by its history: such as "2026-01-31 14:05" or "2h ago"')
  .examples('fedfs get /results ./results', 'fedfs get --at "2h ago" /results ./earlier');

// Copies
add('migrate <path> <node>', 'move a file or tree to a node', CLIENT, () => load.reshape().migrate).examples(
  'fedfs migrate /dataset/shard-3 gpu03',
);
add(
  'replicate <path> <count>',
  'set how many copies a file or tree has',
  CLIENT,
  () => load.reshape().replicate,
).examples('fedfs replicate /checkpoints 2', 'fedfs replicate /dataset all');

// History
add('history <path>', "list a file's versions, oldest first", REPORT, () => load.history().history).examples(
  'fedfs history /checkpoints/model.pt',
);
add('restore <path> <version>', 'bring a version back, as a new version', CLIENT, () => load.history().restore)
  .option('--to <path>', 'put it at this path of the federation instead')
  .examples('fedfs restore /checkpoints/model.pt 3fa9', 'fedfs restore /notes 3fa9 --to /notes.old');
add('resolve <path>', 'end a conflict', CLIENT, () => load.history().resolve)
  .addOption(new Option('--keep <version>', "keep this version, or this node's file").conflicts('with'))
  .option('--with <file>', 'take the contents of this local file')
  .examples('fedfs resolve /notes --keep 3fa9', 'fedfs resolve /notes --with merged.txt');

// Reports
add('where <path>', 'show which nodes hold a path', REPORT, () => load.reports().where).examples(
  'fedfs where --json /results/rank-0.json',
);
add('conflicts', 'list the paths that differ between nodes', REPORT, () => load.reports().conflicts).examples(
  'fedfs conflicts',
);
add('status', 'show the nodes and their disks', REPORT, () => load.reports().status)
  .option('--watch', 'keep reporting until interrupted')
  .examples('fedfs status --watch');
add('stats', "show the nodes' counters", REPORT, () => load.reports().stats)
  .addOption(new Option('--prometheus', "print Prometheus's text format").conflicts('json'))
  .examples('fedfs stats --prometheus > fedfs.prom');

// Setting up
add('doctor', 'show what this machine offers, and how to get the rest', ['json'], () => load.doctor().doctor).examples(
  'fedfs doctor',
  'srun --ntasks-per-node 1 --label fedfs doctor',
);
add('completion', 'print a script that completes commands, options and paths', [], () => load.completion().completion)
  .addArgument(new Argument('<shell>').choices(['bash', 'zsh', 'fish']))
  .examples('source <(fedfs completion bash)', 'fedfs completion fish | source');
