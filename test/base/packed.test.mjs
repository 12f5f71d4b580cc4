import assert from 'node:assert/strict';
import fc from 'fast-check';
import { loadHashes } from '#dist/base/hash.js';
import { LazyMap, LazySet } from '#dist/base/lazy-collections.js';
import { NameIndex } from '#dist/base/name-sets/name-index.js';
import { NameMap } from '#dist/base/name-sets/name-map.js';
import { layoutOf, NO_SLOT, RecordTable } from '#dist/base/record-table.js';

const name = fc.oneof(
  fc.nat(40).map(String),
  fc.uint8Array({ minLength: 1, maxLength: 255 }).map((bytes) => Buffer.from(bytes).toString('latin1')),
);
const steps = (step) => fc.array(step, { maxLength: 400, size: 'max' });

const shrink = (owner) => [...owner.shrinkables()].forEach((part) => part.shrink());

describe('packed names', () => {
  it('are a map, with a note for each name', () => {
    const step = fc.tuple(fc.constantFrom('set', 'set', 'note', 'delete', 'shrink'), name, fc.nat());
    const property = fc.property(steps(step), (all) => {
      const [packed, model] = [new NameMap(), new Map()];
      for (const [action, key, number] of all) {
        if (action === 'set') packed.set(key, number);
        if (action === 'set') model.set(key, [number, model.get(key)?.[1] ?? 0]);
        if (action === 'note') packed.setNote(key, number * 2 ** 21);
        if (action === 'note' && model.has(key)) model.get(key)[1] = number * 2 ** 21;
        if (action === 'delete') [packed, model].forEach((map) => map.delete(key));
        if (action === 'shrink') packed.shrink();
        else assert.deepEqual([packed.get(key), packed.noteOf(key)], model.get(key) ?? [undefined, 0]);
      }
      const entries = [...packed.keys()].map((key) => [key, [packed.get(key), packed.noteOf(key)]]);
      assert.deepEqual([packed.size, entries], [model.size, [...model]]);
    });
    fc.assert(property, { numRuns: 50 });
  });

  it('do not grow while names come and go', () => {
    const packed = new NameMap();
    for (let index = 0; index < 10_000; index++) {
      packed.set(`name-${index}`, {});
      packed.delete(`name-${index - 10}`);
    }
    assert.ok(packed.bytes < 10_000, `${packed.bytes} bytes`);
  });
});

describe('an index of names', () => {
  before(loadHashes);

  it('has the same names and pages after shrinking, and can still be changed', () => {
    const index = new NameIndex();
    for (let number = 0; number < 3000; number++) index.set(`name-${number}`, number % 3);
    const contents = () => [index.page(0, Infinity), [...index.batches()].flatMap((batch) => [...batch])];
    const expected = contents();
    shrink(index);
    assert.deepEqual(contents(), expected);
    shrink(index);
    index.set('name-1', undefined);
    assert.deepEqual([index.size, index.get('name-1'), index.get('name-2')], [2999, undefined, 2]);
  });
});

describe('lazy collections', () => {
  it('hold what a map and a set would', () => {
    const step = fc.tuple(fc.constantFrom('put', 'delete', 'delete', 'clear'), fc.nat(2));
    const apply = ([map, set], [action, key]) => {
      if (action === 'put') map.set(key, -key);
      if (action === 'put') set.add(key);
      const answers = action === 'put' ? [] : [map[action](key), set[action](key)];
      return [answers, map.size, map.has(0), map.get(1), set.size, set.has(0), [...map], [...map.keys()], [...set]];
    };
    const property = fc.property(steps(step), (all) => {
      const lazy = [new LazyMap(), new LazySet()];
      const model = [new Map(), new Set()];
      for (const each of all) assert.deepEqual(apply(lazy, each), apply(model, each));
    });
    fc.assert(property, { numRuns: 10 });
  });
});

describe('a table of records', () => {
  const { at, bytes } = layoutOf({ value: 4 });
  const slotsOf = (table, key, after) => {
    const slot = table.find(key, after);
    return slot === NO_SLOT ? [] : [slot, ...slotsOf(table, key, slot)];
  };

  it('finds every record of a key, through growth and removals', () => {
    const key = fc.tuple(fc.nat(3), fc.nat(30)).map(([high, low]) => high * 2 ** 41 + low);
    const property = fc.property(steps(fc.tuple(key, fc.nat(2))), (all) => {
      const [table, model] = [new RecordTable(bytes), new Map()];
      for (const [each, action] of all) {
        const slots = model.get(each) ?? [];
        if (action > 0) model.set(each, [...slots, table.add(each)]);
        else if (slots.length > 0) table.remove(slots.shift());
      }
      for (const [each, slots] of model) assert.deepEqual(slotsOf(table, each).sort(), slots.sort());
    });
    fc.assert(property, { numRuns: 50 });
  });

  it('keeps every byte through shrinking', () => {
    const table = new RecordTable(bytes);
    const valueOf = (key) => Math.imul(key, 0x9e3779b1);
    for (let key = 0; key < 3000; key++) {
      const slot = table.add(key);
      table.viewOf(slot).setInt32(table.startOf(slot) + at.value, valueOf(key));
      if (key % 500 === 499) shrink(table);
    }
    for (let key = 0; key < 3000; key++) {
      const slot = table.find(key);
      assert.equal(table.viewOf(slot).getInt32(table.startOf(slot) + at.value), valueOf(key));
    }
  });

  it('offers for eviction the oldest records that have not been used, and each in turn', () => {
    const table = new RecordTable(bytes);
    const slots = Array.from({ length: 3000 }, (_, key) => table.add(key));
    table.touch(slots[1]);
    assert.deepEqual([table.oldest(2), table.oldest(1)], [[slots[0], slots[2]], [slots[3]]]);
  });
});
