import { createHash } from 'node:crypto';
import type { SharedSettings } from '../../config/config';
import { formatAddress } from '../../base/host/address';
import type { Random } from '../../base/clock';
import { type HelloReply, type Hello, PROTOCOL_VERSION, type HelloVerdict } from './handshake';
import { CLIENT, type NodeAddress, type NodeId, type NodeNumbering } from './rpc';
import type { Mismatch } from './unreachable';

const NO_DIGEST = Buffer.alloc(0);
/** Keeps an answer within the handshake's frame limit. */
const MAX_QUOTED_NAME_LENGTH = 100;
/** Short, since it need only catch mistakes: a peer that has the secret is trusted. */
const SETTING_DIGEST_BYTES = 8;

/** From 1 to 2^48. */
export function randomId(random: Random): number {
  return Buffer.from(random.bytes(6)).readUIntLE(0, 6) + 1;
}

function digestOf(value: unknown): Buffer {
  return createHash('sha256').update(JSON.stringify(value)).digest();
}

/** Who this process and the nodes are, as it says in handshakes: by the configuration at first, and then by rosters. */
export class ProcessIdentity {
  readonly incarnation: number;
  readonly nodes: Map<NodeId, NodeAddress>;
  /** Both 0 until there is a roster. */
  private founded = 0;
  private epoch = 0;
  private readonly nameDigest: Buffer;
  private readonly federationDigest: Buffer;
  /** Of ids and names. Addresses are left out, since a node may be reached by several. */
  private readonly nodesDigest: Buffer;
  private readonly settingKeys: readonly string[];
  private readonly settingDigests: Buffer;
  private handshakes = 0;

  /** @param name Absent for a client. */
  constructor(
    public self: NodeId,
    readonly name: string | undefined,
    private readonly federation: string,
    nodes: readonly NodeAddress[],
    settings: SharedSettings,
    random: Random,
  ) {
    this.incarnation = randomId(random);
    this.nodes = new Map(nodes.map((node) => [node.id, node]));
    this.nameDigest = name === undefined ? NO_DIGEST : digestOf(name);
    this.federationDigest = digestOf(federation);
    const numbering = nodes.toSorted((a, b) => a.id - b.id).map((node) => [node.id, node.name]);
    this.nodesDigest = this.nodes.get(self) ? digestOf(numbering) : NO_DIGEST;
    this.settingKeys = Object.keys(settings);
    this.settingDigests = Buffer.concat(
      Object.values(settings).map((value) => digestOf(value).subarray(0, SETTING_DIGEST_BYTES)),
    );
  }

  /** A node that has been removed stays known, since it may still have writes to flush. */
  use({ founded, epoch, nodes, self }: NodeNumbering): void {
    if (founded !== this.founded) this.nodes.clear();
    for (const node of nodes) this.nodes.set(node.id, node);
    this.founded = founded;
    this.epoch = epoch;
    this.self = self;
  }

  hello(to: NodeAddress, session: number, resumes: number): Hello {
    const { incarnation, federationDigest, founded, epoch } = this;
    return {
      ...{ incarnation, session, serial: ++this.handshakes, resumes, federationDigest, founded, epoch },
      ...{ from: this.self, fromDigest: this.nameDigest, to: to.id, toDigest: digestOf(to.name) },
      nodesDigest: founded === 0 ? this.nodesDigest : NO_DIGEST,
      settingDigests: this.settingDigests,
    };
  }

  answer(hello: Hello, verdict: HelloVerdict, session = 0): HelloReply {
    const detail =
      verdict === 'settings' ? (this.differingKey(hello) ?? '') : this.federation.slice(0, MAX_QUOTED_NAME_LENGTH);
    return { incarnation: this.incarnation, session, serial: ++this.handshakes, verdict, detail };
  }

  /** Why the sender of `hello`, which knows the secret, cannot be let in. */
  objectTo(hello: Hello): (HelloVerdict & Mismatch) | undefined {
    if (!this.federationDigest.equals(hello.federationDigest)) return 'federation';
    const areFounders = this.founded === 0 && this.nodesDigest.length > 0 && hello.nodesDigest.length > 0;
    if (areFounders && !this.nodesDigest.equals(hello.nodesDigest)) return 'nodes';
    if (!this.nameDigest.equals(hello.toDigest)) return 'identity';
    if (this.nameDigest.equals(hello.fromDigest)) return 'duplicate';
    if (this.differingKey(hello) !== undefined) return 'settings';
    // The caller wants an earlier node of this name, which has been removed. If its roster is older, it is let in, so
    // that it can learn that.
    const knowsAsMuch = this.sharesIdsWith(hello) && hello.epoch === this.epoch;
    return knowsAsMuch && hello.to !== this.self ? 'identity' : undefined;
  }

  /** Whether both sides know each other by the same ids. Anyone else counts as a client, and can ask for the roster. */
  isFromNode({ from, fromDigest, to }: Hello): boolean {
    const node = this.nodes.get(from);
    return node !== undefined && to === this.self && this.self !== CLIENT && digestOf(node.name).equals(fromDigest);
  }

  /** Whether `hello` uses an id that was given in a roster which this process has yet to learn. */
  isBehind(hello: Hello): boolean {
    const isUnknown = hello.to !== this.self || (hello.from !== CLIENT && !this.nodes.get(hello.from));
    return isUnknown && this.sharesIdsWith(hello) && hello.epoch > this.epoch;
  }

  private differingKey({ settingDigests }: Hello): string | undefined {
    const index = this.settingDigests.findIndex((byte, at) => byte !== settingDigests[at]);
    return index < 0 ? undefined : this.settingKeys[Math.floor(index / SETTING_DIGEST_BYTES)];
  }

  private sharesIdsWith({ founded }: Hello): boolean {
    return founded !== 0 && founded === this.founded;
  }

  /** The cause and the remedy, for a process that `node` turned away. */
  explain(mismatch: Mismatch, node: NodeAddress, detail = ''): string {
    const address = formatAddress(node.address);
    const other = `node ${node.name} at ${address}`;
    switch (mismatch) {
      case 'version':
        return `${other} does not speak version ${PROTOCOL_VERSION} of the FedFS protocol; check the address, and run the same release of FedFS everywhere`;
      case 'tls':
        return `only one of this process and ${other} has "tls: true"; give every node and client the same setting`;
      case 'secret':
        return `${other} has a different secret; give every node and client the same secretFile`;
      case 'federation':
        return `${other} belongs to the federation "${detail}", not "${this.federation}"; use the same name everywhere, or another address`;
      case 'nodes':
        return `${other} has a different list of nodes; give every node and client the same configuration`;
      case 'settings':
        return `${other} has a different ${detail}; give every node and client the same configuration, and to change that key, stop all nodes first`;
      case 'identity':
        return `the process at ${address} is not node ${node.name} but another node; correct the addresses in the configuration`;
      case 'duplicate':
        return `${other} is in touch with another live process named ${this.name ?? ''}; stop that one, or start this one under its own name`;
    }
  }
}
