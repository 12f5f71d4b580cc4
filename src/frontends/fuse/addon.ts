import { loadAddon } from '../../base/host/addon';

/** An open /dev/fuse. A call that fails returns its errno, negated. */
export interface FuseDevice {
  /** Reads one request, without waiting. @returns its length. */
  read(buffer: Uint8Array): number;
  /** A reply, whose `code` is 0 or a negated errno; or, with `unique` 0, a notification. */
  send(unique: number, code: number, body?: Uint8Array, restOfBody?: Uint8Array): number;
  /** Lets the kernel do I/O on the file behind `fd` by itself. @returns the id that an open names it by. */
  openBacking(fd: number): number;
  closeBacking(id: number): void;
  close(): void;
}

/** These throw errors with a `code`. */
interface FuseAddon {
  /** Takes `fd` over, and calls `serveOne` while it is readable and until that returns false. */
  readonly Device: new (fd: number, serveOne: () => boolean) => FuseDevice;
  /** With nosuid and nodev. */
  mount(source: string, target: string, type: string, options: string): void;
  /** Lazily, so that it succeeds on a busy mount. */
  unmount(target: string): void;
  /** Another descriptor of the same connection. Closing it fails the requests that were read from it, and no others. */
  cloneDevice(device: number): number;
  socketPair(): [number, number];
  /** These two take a name in the abstract namespace. No call on their sockets waits. */
  listen(name: string): number;
  connect(name: string): number;
  accept(listener: number): number | undefined;
  peerUser(socket: number): number;
  sendDescriptor(socket: number, fd: number): void;
  /** For the descriptors that the addon has made. In a worker thread, node:fs warns when it closes one of those. */
  close(fd: number): void;
  /** One that is already waiting in `socket`. */
  receiveDescriptor(socket: number): number;
  /** @returns a socket that takes whole notifications, and gives a byte for each that is done. */
  startNotifier(device: number): number;
  /** @returns a socket that takes paths to look up (see notifier.h) and gives an errno for each, and its thread's id. */
  startWalker(): [number, number];
}

let addon: FuseAddon | undefined;

/** @throws SetupError */
export function fuseAddon(): FuseAddon {
  return (addon ??= loadAddon('fuse') as FuseAddon);
}
