/** In reports, a path's byte that is not UTF-8 is a lone surrogate, U+DC80 to U+DCFF. */
export interface Whereabouts {
  path: string;
  manager: string;
  /** The primary first. */
  homes: string[];
  localPaths: Record<string, string>;
}

export interface Conflict {
  path: string;
  /** The first keeps the name; each other is listed under its own `path`. A branch has its id in the history. */
  versions: { path: string; nodes: string[]; type: string; size: number; mtime: string; version?: string }[];
}

export interface NodeStatus {
  name: string;
  state: 'up' | 'lost';
  address: string;
  /** These four are `null` for a lost node. */
  pid: number | null;
  transport: 'tcp' | 'rdma' | null;
  bytesFree: number | null;
  bytesTotal: number | null;
  /** Where paths branch: the paths that a partition changed, and that it has yet to hand over. `null` if it cannot tell. */
  branchChanges?: number | null;
}

export interface Status {
  name: string;
  epoch: number;
  healthy: boolean;
  /** A majority is up, and no lost node may hold the only copy of anything. */
  complete: boolean;
  /** Files and directories with fewer copies than they should have. */
  underReplicated: number;
  nodes: NodeStatus[];
}

export interface NodeStats {
  /** Without heartbeats, and without the requests of `status` and `stats`. */
  requestsSent: number;
  dirmerges: number;
  /** Nodes asked in those dirmerges. */
  dirmergeAsks: number;
  recalls: number;
  lookups: { table: number; manager: number; parent: number; dirmerge: number };
  bytesRead: number;
  bytesWritten: number;
  /** Sent to make copies: by repair, `replicate`, a drain or a migration. */
  bytesCopied: number;
  /** Of other nodes' files: sent from this cache to peers, and fetched from theirs. */
  bytesLent: number;
  bytesBorrowed: number;
  /** Holders that did not deliver a block. */
  borrowsMissed: number;
  /** Blocks of this node's files for which it sent a reader to a holder. */
  referrals: number;
  rdmaBytes: number;
  openFiles: number;
  /** The inotify watches that look out for other programs' changes, and the files and directories polled without. */
  watches: number;
  polled: number;
  /** How often one could be neither watched nor polled, so that its tokens were recalled unchecked. */
  unwatched: number;
  memoryBytes: number;
}

export interface Stats {
  /** The nodes that answered. */
  nodes: Record<string, NodeStats>;
  lost: string[];
  /** This process's own counters, if it is a client. */
  client?: NodeStats;
}
