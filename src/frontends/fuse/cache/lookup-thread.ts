import { Socket } from 'node:net';
import { namesOf, type Path, toBytes } from '../../../base/path';
import { fuseAddon } from '../addon';

/** Has the kernel look up and examine files in the mount, from a thread of its own: this one has to answer the lookups. */
export class LookupThread {
  /** The requests that it causes carry this. */
  threadId: number | undefined;
  private socket: Socket | undefined;
  private onResult: ((isFound: boolean) => void) | undefined;
  private isClosed = false;

  /** @param mountPoint Absolute. It may be a symbolic link. */
  constructor(private readonly mountPoint: string) {}

  /** One at a time. @returns whether the kernel found anything there. */
  walk(path: Path): Promise<boolean> {
    if (this.isClosed) return Promise.resolve(false);
    const names = Buffer.from([toBytes(`${this.mountPoint}/.`), ...namesOf(path), ''].join('\0'), 'latin1');
    const length = Buffer.alloc(2);
    length.writeUInt16LE(names.length);
    (this.socket ??= this.start()).write(Buffer.concat([length, names]));
    return new Promise((resolve) => (this.onResult = resolve));
  }

  close(): void {
    this.isClosed = true;
    this.socket?.destroy();
    this.onResult?.(false);
  }

  private start(): Socket {
    const [fd, threadId] = fuseAddon().startWalker();
    this.threadId = threadId;
    const socket = new Socket({ fd, readable: true, writable: true });
    socket.on('data', ([errno]) => this.onResult?.(errno === 0));
    socket.on('error', () => this.close());
    return socket;
  }
}
