// The project's files and Markdown pages, as the tests of the manual read them.
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { marked } from 'marked';

export const PROJECT = fileURLToPath(new URL('../..', import.meta.url));

const GENERATED = /^(\.git|node_modules|dist|build(-.*)?|package-lock\.json|bench\/results)$/;

/** Every file beneath `folder` that is not generated, by its path from `root`. */
export function filesOf(root, folder = '') {
  return fs.readdirSync(path.join(root, folder), { withFileTypes: true }).flatMap((entry) => {
    const name = path.join(folder, entry.name);
    if (GENERATED.test(name)) return [];
    return entry.isDirectory() ? filesOf(root, name) : [name];
  });
}

/** The parsed elements of a page that have one of `types`, such as `heading` or `code`, in the order of the text. */
export function elementsOf(file, ...types) {
  const elements = [];
  marked.walkTokens(marked.lexer(fs.readFileSync(file, 'utf8')), (element) => {
    if (types.includes(element.type)) elements.push(element);
  });
  return elements;
}
