import { parentOf, type Path } from '../../base/path';
import type { DirectoryToken } from './directory-token';

/**
 * Shares of a lease: how near its end a token is renewed with a sibling, and the pause between such rounds. A manager
 * checks a directory again once half has passed, so an earlier renewal would gain nothing.
 */
const DUE_WITHIN = 0.5;
const PAUSE = 0.1;

/**
 * The directory tokens that have been renewed and then used again. A program that keeps many sibling directories in use,
 * as a shuffled epoch does, has them all renewed together when it needs the first.
 */
export class RenewalGroups {
  private readonly byParent = new Map<Path, { readonly tokens: Set<DirectoryToken>; pausedUntilMs: number }>();

  constructor(private readonly leaseMs: number) {}

  add(token: DirectoryToken): void {
    const parent = parentOf(token.directory);
    const siblings = this.byParent.get(parent) ?? { tokens: new Set(), pausedUntilMs: -Infinity };
    siblings.tokens.add(token);
    this.byParent.set(parent, siblings);
    token.isBusy = true;
  }

  delete(token: DirectoryToken): void {
    if (!token.isBusy) return;
    token.isBusy = false;
    const parent = parentOf(token.directory);
    const tokens = this.byParent.get(parent)?.tokens;
    if (tokens?.delete(token) && tokens.size === 0) this.byParent.delete(parent);
  }

  dueBeside(token: DirectoryToken, nowMs: number): DirectoryToken[] {
    const siblings = this.byParent.get(parentOf(token.directory));
    if (!siblings || nowMs < siblings.pausedUntilMs) return [];
    siblings.pausedUntilMs = nowMs + this.leaseMs * PAUSE;
    const dueBeforeMs = nowMs + this.leaseMs * DUE_WITHIN;
    return [...siblings.tokens].filter(({ tokenId, untilMs }) => tokenId !== 0 && untilMs < dueBeforeMs);
  }
}
