import { ConfigError, SetupError } from '../../base/errors';
import type { Log } from '../../base/log';
import { quoteForShell } from '../../base/host/terminal';
import { runCommand } from '../../job/launch/command';
import { stopDetached } from '../../job/launch/detached';
import { Launch } from '../../job/launch/launch';
import type { LaunchOptions } from '../../job/launch/node-group';
import { type LaunchFlags, type LaunchPlan, planOf } from '../../job/launch/plan';
import { isChildOfMortalBatchScript, watchTimeLimit } from '../../job/launch/remote/time-limit';
import { parseTransfer } from '../../job/staging/transfer';
import { catchInterruption, EXIT, printError } from '../exit';
import { launchers } from '../launchers';
import { type CommonOptions, configFileOf } from '../arguments';
import { stderrLog } from '../output';

type Options = CommonOptions & LaunchFlags & { readonly stopBefore?: string };

function launchOptionsOf({ logLevel = 'info' }: CommonOptions, command: keyof typeof launchers): LaunchOptions {
  return { local: launchers[command], log: stderrLog(logLevel), logLevel };
}

/** Only Ctrl-C cuts a stage-out short. SIGTERM says that time is running out, which is a reason to go on. */
function nextCtrlC(): AbortSignal {
  const controller = new AbortController();
  const message =
    "The stage-out was interrupted; the files stay in the nodes' directories, so stage out again to resume.";
  process.on('SIGINT', () => controller.abort(new SetupError(message)));
  return controller.signal;
}

/** @returns whether there was no failure. */
function printFailures(failures: readonly SetupError[]): boolean {
  for (const message of new Set(failures.map((failure) => failure.message))) printError(message);
  return failures.length === 0;
}

function warnOfMortalScript({ stageOut }: LaunchPlan, { stopBefore }: Options, log: Log): void {
  if (stageOut.length === 0 || stopBefore !== undefined || !isChildOfMortalBatchScript()) return;
  const remedy = 'write "exec fedfs run", or give --stop-before';
  log('warn', `SIGTERM would end this batch script, and Slurm would then kill the stage-out; ${remedy}.`);
}

export async function run(command: string[], options: Options): Promise<number> {
  const plan = planOf(options);
  const launchOptions = launchOptionsOf(options, 'run');
  const { log } = launchOptions;
  warnOfMortalScript(plan, options, log);
  let launch, timeUp;
  try {
    timeUp = options.stopBefore === undefined ? undefined : await watchTimeLimit(options.stopBefore, log);
    const { signal } = catchInterruption('on');
    launch = new Launch(plan, launchOptions);
    await launch.start(timeUp ? AbortSignal.any([signal, timeUp]) : signal);
  } catch (error) {
    if (!(error instanceof SetupError) || error instanceof ConfigError) throw error;
    printError(error.message);
    return EXIT.federationFailed;
  }

  const env = { FEDFS_CONFIG: launch.configFile, FEDFS_MOUNT: plan.config.nodes.find((node) => node.mount)?.mount };
  const status = await runCommand(command, { env, log, stop: timeUp, watchdog: launch.startWatchdog() });
  return printFailures(await launch.finish(nextCtrlC())) ? status : EXIT.federationFailed;
}

export async function up(options: Options): Promise<void> {
  if (options.stopBefore !== undefined)
    throw new ConfigError('--stop-before has no command to signal; use it with "fedfs run".');
  const plan = planOf(options);
  const { signal } = catchInterruption('on');
  const launch = new Launch(plan, launchOptionsOf(options, 'up'));
  await launch.start(signal);
  await launch.detach();
  process.stdout.write(`export FEDFS_CONFIG=${quoteForShell(launch.configFile)}\n`);
}

export async function down(options: CommonOptions & Pick<LaunchFlags, 'stageOut'>): Promise<number> {
  const stageOut = (options.stageOut ?? []).map((text) => parseTransfer('out', text));
  catchInterruption('on');
  const failures = await stopDetached(configFileOf(options), stageOut, nextCtrlC(), launchOptionsOf(options, 'up'));
  return printFailures(failures) ? EXIT.ok : EXIT.failed;
}
