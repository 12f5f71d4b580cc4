import { Composer, CST, isAlias, isMap, isScalar, isSeq, Lexer, LineCounter, Parser } from 'yaml';
import type { ParsedNode, YAMLMap } from 'yaml';
import { errorAt, type KeyPath, type ParsedDocument, quote } from './field';

/** With every alias written out. The largest federation needs about 25,000. */
const MAX_VALUES = 200_000;
/** Text counts as one more value for each so many characters, or many aliases of one long text would be a bomb too. */
const CHARACTERS_PER_VALUE = 64;
const MAX_DEPTH = 16;
const MERGE_KEY = '<<';
/** The parser quotes what it stumbles over, however long. */
const MAX_DETAIL_LENGTH = 200;

const REMEDIES: Readonly<Record<string, string>> = {
  TAB_AS_INDENT: 'indent with spaces',
  BAD_INDENT: 'line up the indentation, and close every bracket',
};

/** What pasting leaves in a line, which the parser's own message would not point to. */
const PASTED: readonly (readonly [RegExp, string])[] = [
  [/\u00a0/, 'replace the no-break space there with a plain one'],
  [/^\s*```/, 'remove the Markdown fence'],
  [/^\s*\/[/*]/, 'start a comment with "#"'],
];

/** It reads JSON too. @throws ConfigError */
export function parseYaml(origin: string, text: string): ParsedDocument {
  const lineCounter = new LineCounter();
  const lineAt = (offset: number) => lineCounter.linePos(offset).line;
  // The library's own check for repeated keys takes quadratic time.
  const composer = new Composer({ schema: 'failsafe', customTags: ['null'], merge: true, uniqueKeys: false });
  const [document, another] = composer.compose(tokensOf(origin, text, lineCounter), true, text.length);

  const [error] = document?.errors ?? [];
  if (error) {
    const detail = error.message.slice(0, MAX_DETAIL_LENGTH);
    const line = lineAt(error.pos[0]);
    const written = text.split('\n', line).at(-1) ?? '';
    const remedy =
      PASTED.find(([pattern]) => pattern.test(written))?.[1] ??
      REMEDIES[error.code] ??
      'correct that line, with quotes around a value that holds ":", "#" or "["';
    throw errorAt(origin, line, `the text is not valid YAML or JSON (${detail})`, remedy);
  }
  if (another) throw errorAt(origin, lineAt(another.range[0]), 'the text holds several documents', 'keep one of them');
  const top = new Checker(origin, lineAt).check(document?.contents ?? null);
  return { data: document?.toJS({ mapAsMap: true }), lineOf: (path) => lineAt(offsetOf(top, path)) };
}

/** Of the key or item at `path`. For a key that came by a merge, it is that of the group which has it now. */
function offsetOf(node: ParsedNode | null, [step, ...rest]: KeyPath, offset = node?.range[0] ?? 0): number {
  const pair = isMap(node) ? node.items.find(({ key }) => isScalar(key) && key.source === step) : undefined;
  if (pair) return offsetOf(pair.value, rest, pair.key.range[0]);
  const item = isSeq(node) && typeof step === 'number' ? node.items[step] : undefined;
  return item ? offsetOf(item, rest) : offset;
}

/** Stops where the text is beyond hope, since the library would take many seconds over a mebibyte of mistakes. */
function* tokensOf(origin: string, text: string, lineCounter: LineCounter): Generator<CST.Token> {
  const parser = new Parser(lineCounter.addNewLine);
  lineCounter.addNewLine(0);
  const refusal = (cause: string, remedy: string) => errorAt(origin, lineCounter.lineStarts.length, cause, remedy);
  let scalarCount = 0;
  for (const lexeme of new Lexer().lex(text)) {
    if (lexeme === CST.SCALAR && ++scalarCount > MAX_VALUES)
      throw refusal(`there are more than ${MAX_VALUES} values`, 'check that it is the right file');
    for (const token of parser.next(lexeme)) {
      yield token;
      if (token.type === 'error') {
        yield* parser.end();
        return;
      }
    }
    // Loosely, as the stack holds more than collections.
    if (parser.stack.length > 4 * MAX_DEPTH)
      throw refusal(`values are nested more than ${MAX_DEPTH} deep`, 'give a FedFS configuration');
  }
  yield* parser.end();
}

/** Refuses, with its line, what the library would report without one, or take too much time or memory over. */
class Checker {
  private readonly anchors = new Map<string, { node: ParsedNode; size: number }>();
  private valueCount = 0;

  constructor(
    private readonly origin: string,
    private readonly lineAt: (offset: number) => number,
  ) {}

  /** @returns the node to put in place of `node`: for an alias its anchor, which the library would search the document for. */
  check<Node extends ParsedNode | null>(node: Node): Node | ParsedNode {
    if (!node) return node;
    if (isAlias(node)) {
      const anchor = this.anchors.get(node.source);
      if (!anchor) this.fail(node, `the alias ${quote(node.source)} has no anchor`, 'define it above, with "&"');
      this.count(node, anchor.size);
      return anchor.node;
    }
    const countBefore = this.valueCount;
    this.count(node, 1 + (isScalar(node) ? Math.floor(node.source.length / CHARACTERS_PER_VALUE) : 0));
    if (isSeq(node)) node.items = node.items.map((item) => this.check(item));
    if (isMap(node)) this.checkEntries(node);
    if (node.anchor) this.anchors.set(node.anchor, { node, size: this.valueCount - countBefore });
    return node;
  }

  private checkEntries({ items }: YAMLMap.Parsed): void {
    const keys = new Set<string>();
    for (const pair of items) {
      const key = (pair.key = this.check(pair.key));
      if (!isScalar(key) || key.value === null) this.fail(key, 'a key is not a word', 'write "key: value"');
      if (keys.has(key.source)) this.fail(key, `the key ${quote(key.source)} is given twice`, 'remove one');
      keys.add(key.source);
      pair.value = this.check(pair.value);
      if (key.source === MERGE_KEY && !(isSeq(pair.value) ? pair.value.items : [pair.value]).every(isMap))
        this.fail(key, '"<<" has no keys to merge', 'remove it');
    }
  }

  private count(node: ParsedNode, size: number): void {
    this.valueCount += size;
    if (this.valueCount > MAX_VALUES)
      this.fail(node, `there are more than ${MAX_VALUES} values once aliases are written out`, 'use fewer aliases');
  }

  private fail(node: ParsedNode, cause: string, remedy: string): never {
    throw errorAt(this.origin, this.lineAt(node.range[0]), cause, remedy);
  }
}
