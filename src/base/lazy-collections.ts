// An empty `Map` or `Set` takes about 170 bytes, and these take 32. They are for objects of which there are thousands,
// each with many collections that are empty most of the time.

const NO_ENTRIES: ReadonlyMap<never, never> = new Map<never, never>();

/** As a `Set`, except that an iteration ends once it has been empty. */
export class LazySet<Value> {
  private set: Set<Value> | undefined;

  get size(): number {
    return this.set?.size ?? 0;
  }

  has(value: Value): boolean {
    return this.set?.has(value) ?? false;
  }

  add(value: Value): this {
    (this.set ??= new Set()).add(value);
    return this;
  }

  delete(value: Value): boolean {
    const wasThere = this.set?.delete(value) ?? false;
    if (this.size === 0) this.set = undefined;
    return wasThere;
  }

  clear(): void {
    this.set?.clear();
    this.set = undefined;
  }

  [Symbol.iterator](): IteratorObject<Value, undefined> {
    return (this.set ?? NO_ENTRIES).values();
  }
}

/** As a `Map`, except that an iteration ends once it has been empty. */
export class LazyMap<Key, Value> {
  private map: Map<Key, Value> | undefined;

  get size(): number {
    return this.map?.size ?? 0;
  }

  has(key: Key): boolean {
    return this.map?.has(key) ?? false;
  }

  get(key: Key): Value | undefined {
    return this.map?.get(key);
  }

  set(key: Key, value: Value): this {
    (this.map ??= new Map()).set(key, value);
    return this;
  }

  delete(key: Key): boolean {
    const wasThere = this.map?.delete(key) ?? false;
    if (this.size === 0) this.map = undefined;
    return wasThere;
  }

  clear(): void {
    this.map?.clear();
    this.map = undefined;
  }

  keys(): IteratorObject<Key, undefined> {
    return (this.map ?? NO_ENTRIES).keys();
  }

  values(): IteratorObject<Value, undefined> {
    return (this.map ?? NO_ENTRIES).values();
  }

  [Symbol.iterator](): IteratorObject<[Key, Value], undefined> {
    return (this.map ?? NO_ENTRIES).entries();
  }
}
