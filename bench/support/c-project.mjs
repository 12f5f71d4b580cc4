// A C project in the proportions of a real one: most files are tests and documents, and one in 20 is compiled.

const MODULES_PER_FOLDER = 10;
const FUNCTIONS_PER_MODULE = 12;
const OTHERS_PER_MODULE = 18;
const SYSTEM_HEADERS = ['errno', 'stdint', 'stdio', 'stdlib', 'string', 'unistd'];

const MAKEFILE = `OBJECTS := $(patsubst %.c,%.o,$(wildcard src/*/*.c))
CFLAGS := -O2 -g -MMD -Iinclude
program: main.o libparts.a
\t$(CC) -o $@ $^
libparts.a: $(OBJECTS)
\t$(AR) rcs $@ $^
`;

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const signatureOf = (module, index) => `long part${module}_step${index}(const char *text, size_t length)`;

function functionOf(module, index) {
  const next = index > 0 ? `part${module}_step${index - 1}(text + 1, length / 2)` : '0';
  return `${signatureOf(module, index)} {
  long counts[${8 + index}] = {0}, total = ${module};
  char line[64];
  for (size_t at = 0; at < length; at++) {
    if (text[at] == '\\n') total += counts[at % ${8 + index}];
    else if (text[at] > ${48 + index}) counts[text[at] % ${8 + index}] += at ^ total;
    else total = total * ${31 + 2 * index} + text[at];
  }
  if (snprintf(line, sizeof line, "%ld", total) < 0) return -errno;
  return length < 2 ? total : (long)strlen(line) + ${next};
}
`;
}

/** For `writeTree`. It has 20 files for each module, and `make` builds `program`. */
export function sourceTree(modules) {
  const tree = {
    Makefile: MAKEFILE,
    'main.c': '#include "part0.h"\nint main(void) { return part0_step0("", 0); }\n',
  };
  for (let module = 0; module < modules; module++) {
    const folder = `group${Math.floor(module / MODULES_PER_FOLDER)}`;
    const declarations = times(FUNCTIONS_PER_MODULE, (index) => `${signatureOf(module, index)};\n`);
    tree[`include/part${module}.h`] = ['#pragma once\n#include <stddef.h>\n', ...declarations].join('');
    tree[`src/${folder}/part${module}.c`] = [
      ...SYSTEM_HEADERS.map((name) => `#include <${name}.h>`),
      ...times(8, (index) => `#include "part${(module + index) % modules}.h"`),
      ...times(FUNCTIONS_PER_MODULE, (index) => functionOf(module, index)),
    ].join('\n');
    for (let index = 0; index < OTHERS_PER_MODULE; index++) {
      // From 256 bytes to 64 KiB, with a median of 4 KiB.
      const text = Buffer.alloc(256 << (index % 9), `Case ${index} of part ${module}.\n`);
      tree[`${index % 3 === 0 ? `docs/${folder}` : `tests/part${module}`}/case${module}-${index}.txt`] = text;
    }
  }
  return tree;
}
