// From the top. A folder imports only from the rows below its own.
const layers = [
  ['cli'],
  ['job/launch'],
  ['job/staging'],
  ['job/copy'],
  ['job/client', 'index.ts'],
  ['node'],
  ['frontends/library', 'frontends/fuse', 'frontends/nfs'],
  ['policies/branch'],
  ['policies/history'],
  ['federal'],
  ['server/manager', 'server/home'],
  ['server/replica'],
  ['cluster'],
  ['net/rpc'],
  ['net/transport', 'store'],
  ['config'],
  ['base'],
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
      from: { path: anyOf(['frontends']) },
      to: {
        path: anyOf(['policies', 'federal', 'server', 'cluster', 'net', 'store']),
        pathNot: '^src/federal/file-system.ts$',
      },
    },
    {
      name: 'roles-meet-through-messages',
      from: { path: anyOf(['federal']) },
      to: { path: anyOf(['server']) },
    },
    { name: 'no-cycles', from: {}, to: { circular: true } },
  ].map((rule) => ({ ...rule, severity: 'error' })),
  options: { tsPreCompilationDeps: true, includeOnly: '^src' },
};
