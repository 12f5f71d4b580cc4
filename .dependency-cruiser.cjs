// From the top. A folder imports only from the rows below its own.
const layers = [
  ['cli'],
  ['launch'],
  ['staging'],
  ['copy'],
  ['client', 'index.ts'],
  ['node'],
  ['api', 'fuse', 'nfs'],
  ['branch'],
  ['history'],
  ['federal'],
  ['manager', 'home'],
  ['replica'],
  ['membership'],
  ['rpc'],
  ['transport', 'store'],
  ['config'],
  ['core'],
];
const anyOf = (folders) => `^src/(${folders.join('|')})(/|$)`;

const downOnly = layers.flatMap((row, depth) =>
  row.map((folder) => ({
    name: `${folder}-imports-down`,
    from: { path: anyOf([folder]) },
    to: { path: anyOf(layers.slice(0, depth + 1).flat()), pathNot: anyOf([folder]) },
  })),
);

module.exports = {
  forbidden: [
    ...downOnly,
    {
      name: 'front-ends-know-only-the-file-system',
      from: { path: anyOf(['api', 'fuse', 'nfs']) },
      to: {
        path: anyOf([
          'branch',
          'history',
          'federal',
          'manager',
          'home',
          'replica',
          'membership',
          'rpc',
          'transport',
          'store',
        ]),
        pathNot: '^src/federal/file-system.ts$',
      },
    },
    {
      name: 'roles-meet-through-messages',
      from: { path: anyOf(['federal']) },
      to: { path: anyOf(['manager', 'home', 'replica']) },
    },
    { name: 'no-cycles', from: {}, to: { circular: true, viaOnly: { dependencyTypesNot: ['type-only'] } } },
  ].map((rule) => ({ ...rule, severity: 'error' })),
  options: { tsPreCompilationDeps: true, includeOnly: '^src' },
};
