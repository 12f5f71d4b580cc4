import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import type { ConnectionRole } from '../transport';

const SALT_BYTES = 8;
/** The listener's salt, and the time on its clock. */
const CHALLENGE_BYTES = SALT_BYTES + 8;
const NONCE_BYTES = 16;
const PROOF_BYTES = 24;
const SIGNED_BYTES = CHALLENGE_BYTES + NONCE_BYTES;
/** All that a connection request has room for. */
const REQUEST_BYTES = SIGNED_BYTES + PROOF_BYTES;
const CHALLENGE_LIFETIME_MS = 10_000;

/** The first byte of a rejection's private data. */
const REJECTION = { challenge: 1, wrongSecret: 2 } as const;

/** The private data with which to accept or reject a request. */
export interface AdmissionVerdict {
  readonly kind: 'accept' | keyof typeof REJECTION;
  readonly data: Buffer;
}

/**
 * Proves the secret in the connection manager's private data, while the queue pairs of both sides still take no packet.
 * It cannot wait for the connection: some drivers let every connected queue pair READ, whatever its access flags.
 *
 * The listener rejects a first request with a challenge. The second request carries a nonce and the caller's proof, and
 * its acceptance the listener's. Each proof covers `ends`, the two addresses, so it is of no use on another connection.
 */
export class Admission {
  private readonly salt = randomBytes(SALT_BYTES);
  /** The proofs that have been accepted, and when their challenges are sure to have expired. The earliest first. */
  private readonly used = new Map<string, number>();

  constructor(
    private readonly secret: Uint8Array,
    private readonly nowMs: () => number = () => performance.now(),
  ) {}

  /** @param challenge Absent in a first request, which asks for one. */
  request(ends: string, challenge?: Buffer): Buffer {
    if (!challenge) return Buffer.alloc(REQUEST_BYTES);
    const signed = Buffer.concat([challenge, randomBytes(NONCE_BYTES)]);
    return Buffer.concat([signed, this.proof('caller', ends, signed)]);
  }

  judge(ends: string, request: Buffer): AdmissionVerdict {
    const nowMs = this.nowMs();
    if (!this.hasLiveChallenge(request, nowMs)) return this.challenge(nowMs);
    const proof = request.subarray(SIGNED_BYTES, REQUEST_BYTES);
    if (!timingSafeEqual(proof, this.proof('caller', ends, request)))
      return { kind: 'wrongSecret', data: Buffer.of(REJECTION.wrongSecret) };
    for (const [old, untilMs] of this.used) {
      if (untilMs >= nowMs) break;
      this.used.delete(old);
    }
    const key = proof.toString('latin1');
    if (this.used.has(key)) return this.challenge(nowMs);
    this.used.set(key, nowMs + CHALLENGE_LIFETIME_MS);
    return { kind: 'accept', data: this.proof('listener', ends, request) };
  }

  /** Whether the listener that accepted `request` with `reply` knows the secret. */
  isProven(ends: string, request: Buffer, reply: Buffer): boolean {
    const proof = reply.subarray(0, PROOF_BYTES);
    return proof.length === PROOF_BYTES && timingSafeEqual(proof, this.proof('listener', ends, request));
  }

  private hasLiveChallenge(request: Buffer, nowMs: number): boolean {
    if (request.length < REQUEST_BYTES || !this.salt.equals(request.subarray(0, SALT_BYTES))) return false;
    const ageMs = nowMs - request.readDoubleLE(SALT_BYTES);
    return ageMs >= 0 && ageMs < CHALLENGE_LIFETIME_MS;
  }

  /** Nothing is remembered of a challenge, so that a flood of requests cannot push out a member's. */
  private challenge(nowMs: number): AdmissionVerdict {
    const time = Buffer.alloc(CHALLENGE_BYTES - SALT_BYTES);
    time.writeDoubleLE(nowMs);
    return { kind: 'challenge', data: Buffer.concat([Buffer.of(REJECTION.challenge), this.salt, time]) };
  }

  private proof(role: ConnectionRole, ends: string, request: Buffer): Buffer {
    const hmac = createHmac('sha256', this.secret).update(`RDMA ${role} ${ends}\n`);
    return hmac.update(request.subarray(0, SIGNED_BYTES)).digest().subarray(0, PROOF_BYTES);
  }
}

export function challengeIn(rejection: Buffer): Buffer | undefined {
  const isChallenge = rejection[0] === REJECTION.challenge && rejection.length > CHALLENGE_BYTES;
  return isChallenge ? rejection.subarray(1, 1 + CHALLENGE_BYTES) : undefined;
}

export function saysWrongSecret(rejection: Buffer): boolean {
  return rejection[0] === REJECTION.wrongSecret;
}
