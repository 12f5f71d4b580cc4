// This folder starts a federation around a job and stops it again, for `run`, `up` and `down`. plan.ts turns the flags
// into a list of nodes. This file starts a process for each (node-main.ts), collects their addresses, hands out the
// configuration, stages in, and in the end stages out and stops them. remote/ reaches other hosts.
import type { Config } from '../../config/config';
import { succeedsWithin, systemClock } from '../../base/clock';
import { SetupError } from '../../base/errors';
import { NodeGroup, type LaunchOptions } from './node-group';
import { recordLaunch } from './detached';
import { fileIn, leaveFolder, makeFolder, saveConfig } from './folder';
import type { LaunchedNode } from './launched-node';
import { startOrderOf } from './protocol';
import { listed } from './remote/host-list';
import type { LaunchPlan } from './plan';
import { Watchdog } from './watchdog';

/** The nodes that this process starts. Until they are detached, they stop by themselves if it dies. */
export class Launch {
  private readonly folder = makeFolder();
  private readonly group: NodeGroup;
  private readonly warnings = new Set<string>();

  /** For `FEDFS_CONFIG`, on every host. */
  readonly configFile = fileIn(this.folder, 'config');

  constructor(
    private readonly plan: LaunchPlan,
    private readonly options: LaunchOptions,
  ) {
    this.group = new NodeGroup('start', plan, plan.config, this.folder, options);
  }

  /**
   * Resolves when every node serves, and the stage-in is done.
   * @throws SetupError, or the reason of `signal`, with nothing left running.
   */
  async start(signal: AbortSignal): Promise<void> {
    const aborted = new Promise<never>((_, reject) =>
      signal.addEventListener('abort', () => reject(signal.reason as Error)),
    );
    await this.orStop(async () => {
      await Promise.race([this.bringUp(), aborted]);
      await this.group.stage(this.plan.stageIn, signal);
      signal.throwIfAborted();
      const [first] = this.group.nodes;
      if (first && this.plan.config.policies.some(({ immutable }) => immutable))
        await Promise.race([first.ask({ type: 'check-policies' }).catch(() => undefined), aborted]);
    });
  }

  /** Only a mount needs one: the other front ends give errors once the nodes have gone. */
  startWatchdog(): Watchdog | undefined {
    return this.plan.config.nodes.some(({ mount }) => mount)
      ? new Watchdog(this.group.children, this.configFile, this.options.log)
      : undefined;
  }

  /** Leaves the nodes running, for `down`. @throws SetupError, with nothing left running. */
  detach(): Promise<void> {
    return this.orStop(() => {
      recordLaunch(this.folder, this.plan);
      return this.group.detach();
    });
  }

  /**
   * Stages out, and stops the nodes.
   * @param signal Cuts the stage-out short.
   * @returns all that makes this a failed run.
   */
  async finish(signal: AbortSignal): Promise<SetupError[]> {
    const { group } = this;
    const [failures] = await Promise.all([group.save(this.plan.stageOut, signal), group.dropSilentHosts()]);
    const distrust = (cause: string) =>
      failures.push(new SetupError(`${cause}; check the command's results before you use them.`));
    const lostMounts = await group.clearMounts();
    if (lostMounts.length > 0) distrust(`${listed('Mount', lostMounts)} stopped working while the command ran`);
    if (!(await group.isWhole()))
      distrust('Lost nodes took the majority, or the only copy of some files, out of reach');
    failures.push(...(await group.stopAll()));
    leaveFolder(this.folder);
    return failures;
  }

  private async orStop(work: () => Promise<void>): Promise<void> {
    try {
      await work();
    } catch (error) {
      await this.group.stop();
      leaveFolder(this.folder);
      throw error;
    }
  }

  private async bringUp(): Promise<void> {
    const { group } = this;
    const witnessListens = group.witness && this.listen(group.witness);
    witnessListens?.catch(() => undefined);
    const config = (group.config = { ...this.plan.config, nodes: await this.listenAll() });
    if (group.isEnding) return;
    saveConfig(this.folder, config);
    const order = startOrderOf(config);
    await Promise.all(group.nodes.map((node) => node.ask(order)));
    if (witnessListens) await this.awaitWitness(witnessListens.then(() => group.witness?.ask(order)));
    for (const node of group.nodes) void node.ended.then((failure) => this.reportLoss(failure));
  }

  private async awaitWitness(started: Promise<unknown>): Promise<void> {
    if (await succeedsWithin(systemClock, this.group.patienceMs, started)) return;
    const remedy = 'launch from a host on their network';
    if (!this.group.isEnding)
      this.options.log(
        'warn',
        `The launcher cannot vote with the nodes, so they will stop if half of them are lost; ${remedy}.`,
      );
  }

  private listen(node: LaunchedNode) {
    const { transport } = this.plan.config;
    return node.ask({ type: 'listen', ...node.spec, transport, logLevel: this.options.logLevel, folder: this.folder });
  }

  private async listenAll(): Promise<Config['nodes']> {
    const { startTimeoutMs } = this.plan.config;
    const silent = new Set(this.group.nodes.map((node) => node.name));
    const listening = Promise.all(
      this.group.nodes.map(async (launched) => {
        const { address } = await this.listen(launched);
        silent.delete(launched.name);
        return { ...launched.spec.node, address };
      }),
    );
    if (await succeedsWithin(systemClock, startTimeoutMs, Promise.allSettled([listening]))) return listening;
    // Under srun, one host that hangs holds up all the others.
    const unheard = this.group.unheardHosts();
    const [subject, late] = unheard.length > 0 ? ['Host', unheard] : ['Node', [...silent]];
    throw new SetupError(
      `${listed(subject, late)} did not start within startTimeout; raise it, or check the host and its network.`,
    );
  }

  private reportLoss(failure: SetupError | undefined): void {
    // A host's nodes all end with the same words.
    if (!failure || this.group.isEnding || this.warnings.has(failure.message)) return;
    this.warnings.add(failure.message);
    this.options.log('warn', failure.message);
  }
}
