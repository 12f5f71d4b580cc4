import { setTimeout as sleep } from 'node:timers/promises';
import type { Conflict, NodeStatus, Stats, Status } from '../../federal/reports';
import { catchInterruption, EXIT } from '../exit';
import { MORE_WATCHES } from '../../store/local-watcher';
import { formatTable } from '../format';
import type { CommonOptions } from '../arguments';
import { printJson, printLines, writeOutput } from '../output';
import { prometheusLines } from '../prometheus';
import { CommandSession, forEachArgument, withClient, withSession } from '../session';
import { counted, formatSize } from '../../base/figures';

const WATCH_PERIOD_MS = 1000;
const CLEAR_SCREEN = Buffer.from('\x1b[H\x1b[J');

export function where(argument: string, options: CommonOptions): Promise<number> {
  return forEachArgument([argument], options, { verb: 'find' }, async (session) => {
    const report = await session.service.where(await session.resolve(argument, false));
    if (options.json) return printJson(report);
    const homes = formatTable(report.homes.map((home) => [home, report.localPaths[home] ?? '']));
    return printLines(
      formatTable([['path:', report.path], ['manager:', report.manager], ...homes.map((home) => ['home:', home])]),
    );
  });
}

export function conflicts(options: CommonOptions): Promise<number> {
  return withSession(options, async (session) => {
    const found = await session.service.conflicts();
    await (options.json ? printJson(found) : printLines(conflictLines(found)));
    return session.partialOutcome('its files were not compared');
  });
}

function conflictLines(found: readonly Conflict[]): string[] {
  if (found.length === 0) return process.stdout.isTTY ? ['No path differs between nodes.'] : [];
  const rows = found.flatMap(({ versions }) =>
    versions.map(({ nodes, type, size, mtime, path }) => [nodes.join(','), type, size, mtime, path]),
  );
  return formatTable([['NODES', 'TYPE', 'SIZE', 'MODIFIED', 'PATH'], ...rows], '<<>');
}

export function status(options: CommonOptions & { readonly watch?: boolean }): Promise<number> {
  return withClient(options, async (config, service) => {
    const session = new CommandSession(config, service);
    if (options.watch) return watchStatus(session, options);
    const report = await session.service.status();
    await (options.json ? printJson(report) : printLines(statusLines(report)));
    session.noteLostIn(report);
    return session.partialOutcome('the files that are only there cannot be used');
  });
}

async function watchStatus({ service }: CommandSession, { json }: CommonOptions): Promise<number> {
  const { signal } = catchInterruption('once');
  while (!signal.aborted) {
    const report = await service.status();
    if (!json && process.stdout.isTTY) await writeOutput(CLEAR_SCREEN);
    await (json ? printJson(report, 0) : printLines([...statusLines(report), '']));
    await sleep(WATCH_PERIOD_MS, undefined, { signal }).catch(() => undefined);
  }
  return EXIT.ok;
}

function statusLines({ name, epoch, healthy, underReplicated, nodes }: Status): string[] {
  const size = (bytes: number | null) => (bytes === null ? '-' : formatSize(bytes));
  const rows = nodes.map((node) => [
    node.name,
    node.state,
    node.address,
    node.pid ?? '-',
    node.transport ?? '-',
    size(node.bytesFree),
    size(node.bytesTotal),
  ]);
  const upCount = nodes.filter(({ state }) => state === 'up').length;
  return [
    `${name}: ${healthy ? 'healthy' : 'degraded'}, ${upCount} of ${counted(nodes.length, 'node')} up, epoch ${epoch}`,
    ...(underReplicated > 0 ? [`Under-replicated: ${underReplicated} files and directories`] : []),
    ...nodes.flatMap(branchLines),
    ...formatTable([['NODE', 'STATE', 'ADDRESS', 'PID', 'TRANSPORT', 'FREE', 'TOTAL'], ...rows], '<<<><>>'),
  ];
}

function branchLines({ name, branchChanges = 0 }: NodeStatus): string[] {
  if (branchChanges === null) return [`Node ${name} may have changes from a partition that are not handed over`];
  if (branchChanges === 0) return [];
  return [`Node ${name} has ${counted(branchChanges, 'change')} from a partition to hand over`];
}

export function stats(options: CommonOptions & { readonly prometheus?: boolean }): Promise<number> {
  return withClient(options, async (config, service) => {
    const session = new CommandSession(config, service);
    const report = await session.service.stats();
    if (options.json) await printJson(report);
    else await printLines(options.prometheus ? await prometheusLines(session.config.name, report) : statsLines(report));
    session.noteLost(report.lost);
    return session.partialOutcome('its counters are missing');
  });
}

function statsLines({ nodes }: Stats): string[] {
  const heading = ['NODE', 'REQUESTS', 'DIRMERGES', 'RECALLS', 'LOOKUPS', 'READ', 'WRITTEN', 'RDMA', 'OPEN', 'MEMORY'];
  const rows = Object.entries(nodes).map(([name, node]) => [
    name,
    node.requestsSent,
    node.dirmerges,
    node.recalls,
    Object.values(node.lookups).reduce((sum, count) => sum + count),
    ...[node.bytesRead, node.bytesWritten, node.rdmaBytes].map(formatSize),
    node.openFiles,
    formatSize(node.memoryBytes),
  ]);
  const short = Object.entries(nodes).flatMap(([name, { unwatched }]) =>
    unwatched > 0 ? `${name} (${unwatched} times)` : [],
  );
  const hint = `Cached files or directories could not be watched for other programs' changes, and had to be asked for again, on ${short.join(', ')}; ${MORE_WATCHES}.`;
  return [...formatTable([heading, ...rows], '<>>>>>>>>>'), ...(short.length > 0 ? ['', hint] : [])];
}
