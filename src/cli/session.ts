import { currentCaller } from '../frontends/library/caller';
import { Client } from '../job/client/client';
import type { Config } from '../config/config';
import { loadConfig, localNodeOf } from '../config/load';
import type { Status } from '../federal/reports';
import type { Service } from '../node/service';
import { connectService } from '../node/start';
import { EXIT, printError } from './exit';
import { type CommonOptions, configFileOf } from './arguments';
import { stderrLog } from './output';
import { CommandError, explained, type Remedies } from '../job/client/explain';
import { using } from '../base/tasks';

/** One command's use of a federation, and how it has fared so far. */
export class CommandSession extends Client {
  private readonly failureCodes = new Set<string | undefined>();

  /** Reports a failure of `work`, and lets the command go on to its next path. */
  async attempt(action: string, work: () => Promise<unknown>, remedies?: Remedies): Promise<void> {
    try {
      await work();
    } catch (error) {
      const failure = explained(action, error, remedies);
      if (!(failure instanceof CommandError)) throw failure;
      printError(failure.message);
      this.failureCodes.add(failure.code);
    }
  }

  noteLostIn({ nodes }: Status): void {
    this.noteLost(nodes.filter(({ state }) => state === 'lost').map(({ name }) => name));
  }

  /** The exit status of a command that does all of its work or fails. */
  outcome(): number {
    return this.failureCodes.size > 0 ? EXIT.failed : EXIT.ok;
  }

  /** The exit status of a command that gives what there is while a node is lost, in which case this says so. */
  async partialOutcome(consequence: string): Promise<number> {
    this.noteLost(this.service.lostNodes());
    // A node may have died so lately that no view says so yet, or have taken the majority with it.
    if (this.lost.size === 0 && this.failureCodes.has('EIO')) this.noteLostIn(await this.service.status());
    if (this.lost.size === 0) return this.outcome();
    const names = [...this.lost].sort().join(', ');
    const [subject, object] = this.lost.size === 1 ? [`Node ${names} is`, 'it'] : [`Nodes ${names} are`, 'them'];
    printError(`${subject} lost, so ${consequence}; start ${object} again to get the whole tree back.`);
    return [...this.failureCodes].every((code) => code === 'EIO') ? EXIT.nodeLost : EXIT.failed;
  }
}

/** `withClient` for a command on files. Stores check permissions themselves, unless their nodes run as root. */
export function withSession<T>(
  options: CommonOptions,
  use: (session: CommandSession) => Promise<T>,
  overrides?: Partial<Config>,
): Promise<T> {
  const useAsCaller = async (config: Config, service: Service) =>
    use(new CommandSession(config, service, currentCaller().uid !== 0 && (await service.actsAsRoot())));
  return withClient(options, useAsCaller, overrides);
}

/** Connects as a client, runs `use` and disconnects. @param overrides Settings of this client alone. */
export async function withClient<T>(
  options: CommonOptions,
  use: (config: Config, service: Service) => Promise<T>,
  overrides?: Partial<Config>,
): Promise<T> {
  const config = { ...loadConfig(configFileOf(options)), ...overrides };
  return using(connectAsClient(config, options), (service) => use(config, service));
}

export function connectAsClient(config: Config, { node, logLevel = 'error' }: CommonOptions): Promise<Service> {
  // A command says itself what a lost node means for its answer, so by default only errors are logged.
  return connectService(config, { node: localNodeOf(config, node), log: stderrLog(logLevel) });
}

interface PathCommand {
  /** Such as `read`, for the message `Cannot read PATH`. */
  readonly verb: string;
  readonly remedies?: Remedies;
  /** Settings of this client alone. */
  readonly overrides?: Partial<Config>;
}

/** Runs `work` for each argument in turn. A failure is reported, and does not keep the others from being tried. */
export function forEachArgument(
  args: readonly string[],
  options: CommonOptions,
  { verb, remedies, overrides }: PathCommand,
  work: (session: CommandSession, argument: string) => Promise<unknown>,
): Promise<number> {
  const use = async (session: CommandSession) => {
    for (const argument of args) await session.attempt(`${verb} ${argument}`, () => work(session, argument), remedies);
    return session.outcome();
  };
  return withSession(options, use, overrides);
}
