// This folder asks the machine about itself, mostly through /proc and /sys: its processes (this file), mounts, limits
// and RDMA devices. It also loads the addons, and makes text safe for a terminal or a shell.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { constants, hostname } from 'node:os';

// Fields of /proc/PID/stat, counted from the state.
const STATE = 0;
const PROCESS_GROUP = 2;
const FOREGROUND_GROUP = 5;
const START_TIME = 19;
const IGNORED_SIGNALS = 30;
const CAUGHT_SIGNALS = 31;

/** Tells a process from any other that has its id later, or on another host. */
export interface ProcessId {
  readonly host: string;
  readonly pid: number;
  readonly birth: string | undefined;
}

/** Empty once the process has ended. */
export function procFile(pid: number, name: string): string {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'utf8');
  } catch {
    return '';
  }
}

function statOf(pid: number): string[] {
  const text = procFile(pid, 'stat');
  return text === '' ? [] : text.slice(text.lastIndexOf(')') + 2).split(' ');
}

/** Unlike the host's name, this is the same in all of its containers and different on its clones. */
export function bootId(): string {
  return readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim();
}

function birthOf(pid: number): string | undefined {
  const fields = statOf(pid);
  const startTime = fields[START_TIME];
  if (startTime === undefined || fields[STATE] === 'Z') return undefined;
  return `${bootId()}/${startTime}`;
}

export function identify(pid: number): ProcessId {
  return { host: hostname(), pid, birth: birthOf(pid) };
}

export function thisProcess(): ProcessId {
  return identify(process.pid);
}

export function isRunning({ pid, birth }: ProcessId): boolean {
  return birth !== undefined && birthOf(pid) === birth;
}

export function signalProcess(target: ProcessId, signal: NodeJS.Signals): void {
  try {
    if (isRunning(target)) process.kill(target.pid, signal);
  } catch {
    // It ended just now.
  }
}

/** Its supplementary groups. */
export function groupsOf(pid: number): number[] {
  return /^Groups:(.*)$/m.exec(procFile(pid, 'status'))?.[1]?.match(/\d+/g)?.map(Number) ?? [];
}

/** The processes that were started with this `NAME=value` in their environment. */
export function processesWith(variable: string, program?: string): ProcessId[] {
  return readdirSync('/proc')
    .map(Number)
    .filter((pid) => Number.isInteger(pid) && (program === undefined || procFile(pid, 'comm') === `${program}\n`))
    .filter((pid) => procFile(pid, 'environ').split('\0').includes(variable))
    .map(identify);
}

export function outlastsSigterm(pid: number): boolean {
  const fields = statOf(pid);
  const bit = 1 << (constants.signals.SIGTERM - 1);
  return [IGNORED_SIGNALS, CAUGHT_SIGNALS].some((field) => Number(fields[field]) & bit);
}

/** Whether the terminal's Ctrl-C goes to this process and its children. */
export function isInForeground(): boolean {
  const fields = statOf(process.pid);
  return fields.length > 0 && fields[PROCESS_GROUP] === fields[FOREGROUND_GROUP];
}

/** Sets what `ps` shows. The short name gets no space, since Slurm's proctrack/linuxproc overlooks a process with one. */
export function nameThisProcess(title: string): void {
  process.title = title;
  try {
    writeFileSync('/proc/self/comm', title.replaceAll(' ', '-'));
  } catch {
    // Some sandboxes forbid it, and they have no Slurm.
  }
}
