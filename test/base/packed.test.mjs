import assert from 'node:assert/strict';
import fc from 'fast-check';
import { NameMap } from '#dist/base/name-sets/name-map.js';
import { layoutOf, NO_SLOT, RecordTable } from '#dist/base/record-table.js';

const name = fc.oneof(
  fc.nat(40).map(String),
  fc.uint8Array({ minLength: 1, maxLength: 255 }).map((bytes) => Buffer.from(bytes).toString('latin1')),
);
const steps = (step) => fc.array(step, { maxLength: 400, size: 'max' });

describe('packed names', () => {
  it('are a map, with a note for each name', () => {
    const step = fc.tuple(fc.constantFrom('set', 'set', 'note', 'delete'), name, fc.nat());
    const property = fc.property(steps(step), (all) => {
      const [packed, model] = [new NameMap(), new Map()];
      for (const [action, key, number] of all) {
        if (action === 'set') packed.set(key, number);
        if (action === 'set') model.set(key, [number, model.get(key)?.[1] ?? 0]);
        if (action === 'note') packed.setNote(key, number * 2 ** 21);
        if (action === 'note' && model.has(key)) model.get(key)[1] = number * 2 ** 21;
        if (action === 'delete') [packed, model].forEach((map) => map.delete(key));
        assert.deepEqual([packed.get(key), packed.noteOf(key)], model.get(key) ?? [undefined, 0]);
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

describe('a table of records', () => {
  const { bytes } = layoutOf({ value: 4 });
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

  it('offers for eviction the oldest records that have not been used, and each in turn', () => {
    const table = new RecordTable(bytes);
    const slots = Array.from({ length: 3000 }, (_, key) => table.add(key));
    table.touch(slots[1]);
    assert.deepEqual([table.oldest(2), table.oldest(1)], [[slots[0], slots[2]], [slots[3]]]);
  });
});
