// A front end's cache, as a kernel keeps one: it believes `lookup` for as long as it may, and is slow to forget.
import { sleep } from '#dist/base/clock.js';
import { isWithin } from '#dist/base/path.js';
import { childOf } from './model.mjs';

export class WatchedCache {
  /** The last `Lookup` of each path. */
  #lookups = new Map();
  #fileSystem;
  #process;

  constructor(fileSystem, process) {
    this.#fileSystem = fileSystem;
    this.#process = process;
    fileSystem.watch({
      names: (directory, names) =>
        this.#forget((path) => path === directory || names.some((name) => isWithin(path, childOf(directory, name)))),
      tree: (directory) => this.#forget((path) => isWithin(path, directory)),
      file: (ino) => this.#forget((_, attributes) => attributes?.ino === ino),
    });
  }

  /** @returns `undefined` for a miss. */
  async stat(path) {
    const { attributes, nameUntilMs = 0, attributesUntilMs } = this.#lookups.get(path) ?? {};
    if (this.#process.clock.nowMs() < Math.min(nameUntilMs, attributes ? attributesUntilMs : Infinity))
      return attributes;
    const lookup = await this.#fileSystem.lookup(path);
    this.#lookups.set(path, lookup);
    return lookup.attributes;
  }

  #forget(isAffected) {
    const forget = () => {
      for (const [path, { attributes }] of this.#lookups) if (isAffected(path, attributes)) this.#lookups.delete(path);
    };
    const { clock, random } = this.#process;
    return random.fraction() < 0.5 ? forget() : sleep(clock, random.between(1, 5)).then(forget);
  }
}
