import type { MultiBar } from 'cli-progress';
import { type Metadata, typeOf } from '../../base/files/attributes';
import { Pacer, systemClock } from '../../base/clock';
import { counted, formatSize } from '../../base/figures';
import { join, type Path } from '../../base/path';
import { walkTree } from '../../base/walk';
import type { EndpointPath, CopyEndpoint } from './endpoint';

const BAR_OPTIONS = { fps: 5, forceRedraw: true, barsize: 20, barCompleteChar: '#', barIncompleteChar: '-' };
/** The pause between two lines in a log doubles from the first to the last, so that hours of copying do not flood it. */
const FIRST_LOG_PAUSE_MS = 2000;
const LAST_LOG_PAUSE_MS = 60_000;

/**
 * A line on the terminal, or lines in a log. A second walk beside the copy finds the total; until then no percentage
 * shows.
 */
export class CopyProgress {
  /** With the files under way. */
  private copiedBytes = 0;
  finishedBytes = 0;
  fileCount = 0;
  private totalBytes: number | undefined;
  private readonly startMs = systemClock.nowMs();
  private readonly pacer = new Pacer(systemClock);
  private bar: MultiBar | undefined;
  private logTimer: NodeJS.Timeout | undefined;
  private isStopped = false;
  private measuring: Promise<unknown> | undefined;

  /** @param log Takes the lines where there is no terminal. */
  constructor(private readonly log?: (line: string) => void) {}

  /** Shows how far `copy` has come with `source`. @param copy Resolves to whether nothing failed. */
  async during(source: EndpointPath, copy: () => Promise<boolean>): Promise<void> {
    if (process.stderr.isTTY) {
      this.startBar();
      this.startMeasuring(source);
    } else if (this.log) {
      this.logAfter(FIRST_LOG_PAUSE_MS, source);
    }
    let isComplete = false;
    try {
      isComplete = await copy();
    } finally {
      await this.stop(isComplete);
    }
  }

  readonly copied = (bytes: number): void => void (this.copiedBytes += bytes);

  finished({ mode, size }: Metadata): void {
    if (typeOf(mode) !== 'directory') this.fileCount++;
    if (typeOf(mode) === 'file') this.finishedBytes += size;
  }

  /** Makes room for a message. */
  clearLine(): void {
    if (this.bar && !this.isStopped) process.stderr.write('\r\x1b[K');
  }

  private async stop(isComplete: boolean): Promise<void> {
    this.isStopped = true;
    clearTimeout(this.logTimer);
    await this.measuring;
    if (isComplete) this.copiedBytes = this.finishedBytes;
    this.totalBytes = isComplete ? this.copiedBytes : undefined;
    this.bar?.stop();
  }

  private logAfter(pauseMs: number, source: EndpointPath): void {
    this.logTimer = setTimeout(() => {
      const share = this.share();
      const ofTotal = share === undefined ? '' : `${Math.floor(share * 100)}% of ${formatSize(this.totalBytes ?? 0)}, `;
      this.log?.(`${ofTotal}${this.figures()}`);
      this.logAfter(Math.min(2 * pauseMs, LAST_LOG_PAUSE_MS), source);
      // Not before now, which spares a short copy the second walk.
      this.startMeasuring(source);
    }, pauseMs);
  }

  private startMeasuring({ endpoint, path }: EndpointPath): void {
    this.measuring ??= this.bytesIn(endpoint, path).then((bytes) => (this.totalBytes = bytes));
  }

  private async bytesIn(endpoint: CopyEndpoint, top: Path): Promise<number> {
    let bytes = 0;
    const paths = walkTree(top, async function* (path) {
      try {
        const { mode, size } = await endpoint.stat(path);
        if (typeOf(mode) === 'file') bytes += size;
        if (typeOf(mode) !== 'directory') return;
        for await (const page of endpoint.list(path)) for (const { name } of page) yield join(path, name);
      } catch {
        // The copy meets the same failure, and reports it.
      }
    });
    while (!this.isStopped && !(await paths.next()).done) if (this.pacer.isDue()) await this.pacer.rest();
    await paths.return(undefined);
    return bytes;
  }

  private share(): number | undefined {
    if (this.totalBytes === undefined) return undefined;
    return this.copiedBytes >= this.totalBytes ? 1 : this.copiedBytes / this.totalBytes;
  }

  private figures(): string {
    const seconds = (systemClock.nowMs() - this.startMs) / 1000;
    return `${formatSize(this.copiedBytes)}, ${counted(this.fileCount, 'file')}, ${formatSize(this.copiedBytes / seconds)}/s`;
  }

  private startBar(): void {
    // Jobs mostly have no terminal, and then need not load it.
    const { Format, MultiBar } = require('cli-progress') as typeof import('cli-progress');
    // A SingleBar ends by moving the cursor back to where it began, over the messages that were printed since.
    this.bar = new MultiBar({
      ...BAR_OPTIONS,
      linewrap: true,
      format: (options) => {
        const share = this.share();
        const bar = share === undefined ? '' : `[${Format.BarFormat(share, options)}] ${Math.floor(share * 100)}% `;
        return bar + this.figures();
      },
    });
    this.bar.create(1, 0);
  }
}
