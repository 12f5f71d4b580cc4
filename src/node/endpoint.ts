import type { Caller } from '../base/files/permissions';
import type { Bytes } from '../base/path';
import type { Config } from '../config/config';
import { isImmutable } from '../config/policies';
import { type Backend, InlineBackend } from '../frontends/library/backend';
import { currentCaller } from '../frontends/library/caller';
import { guard } from '../frontends/library/guard';
import { closingAfter } from '../frontends/library/open-files/description';
import { createOperations, DescriptorTable } from '../frontends/library/operations';
import { resolvePath, type Tree } from '../frontends/library/resolve';
import { historyOperations } from './history-operations';
import type { Service } from './service';
import { connectService, startService } from './start';

/** What the library is asked to be. It is plain data, since it is sent to the worker thread. */
export interface EndpointRole {
  readonly kind: 'node' | 'client';
  readonly config: Config;
  /** The node to run, or the one that a client counts as local. */
  readonly node: string;
}

/** Stores check permissions themselves, unless their nodes run as root. */
async function callerToCheck(service: Service): Promise<Caller | undefined> {
  const caller = currentCaller();
  return caller.uid !== 0 && (await service.actsAsRoot()) ? caller : undefined;
}

function libraryOperations(config: Config, service: Service, caller: Caller | undefined, files: DescriptorTable) {
  const fileSystem: Tree = caller ? guard(service.fileSystem(), caller) : service.fileSystem();
  const pathOf = (path: Bytes) => resolvePath(fileSystem, path, { follow: false });
  return {
    ...createOperations(fileSystem, files, (path) => isImmutable(config, path)),
    ...historyOperations(service, fileSystem, caller).operations,
    where: async (path: Bytes) => service.where(await pathOf(path)),
    migrate: async (path: Bytes, node: string) => service.migrate(await pathOf(path), node),
    replicate: async (path: Bytes, count: number) => service.replicate(await pathOf(path), count),
    conflicts: () => service.conflicts(),
    status: () => service.status(),
    stats: () => service.stats(),
  };
}

/** A node or client as the library sees it, on whichever thread it runs. */
export interface Endpoint {
  readonly backend: Backend<ReturnType<typeof libraryOperations>>;
  /** Takes no more calls, lets those under way finish, and closes the files left open. */
  flush(): Promise<void>;
  /** Flushes and stops. A node that is dismissed does so by itself. */
  close(): Promise<void>;
}

/** Runs `role` on this thread. @throws SetupError */
export async function openEndpoint({ kind, config, node }: EndpointRole): Promise<Endpoint> {
  const service = await (kind === 'node' ? startService(config, node) : connectService(config, { node }));
  const caller = await callerToCheck(service).catch(async (error: unknown) => {
    await service.close();
    throw error;
  });
  const files = new DescriptorTable();
  const backend = new InlineBackend(libraryOperations(config, service, caller, files));
  let flushed: Promise<void> | undefined;
  let closed: Promise<void> | undefined;
  const flush = () => {
    files.interruptAll();
    return (flushed ??= backend.drain().then(() => files.closeAll()));
  };
  const close = () => (closed ??= closingAfter(flush(), () => service.close()));
  // A failure to flush is kept for the program's own call of `close`.
  service.dismissed.then(close).catch(() => undefined);
  return { backend, flush, close };
}
