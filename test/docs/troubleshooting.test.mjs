import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import { elementsOf, filesOf, PROJECT } from './pages.mjs';

describe('the troubleshooting page', () => {
  const sources = filesOf(PROJECT, 'src').map((name) => fs.readFileSync(path.join(PROJECT, name), 'utf8'));
  /** Whether one line of the source has the message, with anything in place of each "...". */
  const isInSource = (message) => {
    const parts = message.split('...').map((part) => part.replace(/[^\w ]/g, '\\$&'));
    const pattern = new RegExp(`^(?!\\s*(//|/?\\*)).*${parts.join('.+')}`, 'm');
    return sources.some((source) => source.includes(message.split('...')[0]) && pattern.test(source));
  };

  it('quotes only messages that the source has', () => {
    const rows = elementsOf(path.join(PROJECT, 'docs/guides/troubleshooting.md'), 'table').flatMap(({ rows }) => rows);
    const quoted = rows.map(([cell]) => cell.tokens.filter(({ type }) => type === 'codespan').map(({ text }) => text));

    assert.ok(quoted.length > 0 && quoted.every((messages) => messages.length > 0));
    assert.deepEqual(
      quoted.flat().filter((message) => !isInSource(message)),
      [],
    );
  });

  it('could not quote one that it lacks', () => assert.equal(isInSource('node ... is mislaid'), false));
});
