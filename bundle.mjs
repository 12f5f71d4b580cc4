// Makes the one file that FedFS's processes run. Nothing is minified, so stack traces keep their names.
import fs from 'node:fs';
import { build } from 'esbuild';

const FOLDER = 'dist/bundle';

// The code caches of old bundles would pile up.
fs.rmSync(FOLDER, { recursive: true, force: true });
const { metafile } = await build({
  entryPoints: ['src/cli/entry.ts'],
  outfile: `${FOLDER}/fedfs.js`,
  bundle: true,
  platform: 'node',
  target: 'node20',
  // Every start reads the whole bundle, and few runs need these.
  external: ['bloom-filters', 'cli-progress', 'prom-client'],
  // The function that src/cli/bundle.ts calls. Wrapping the text there would copy it at each start.
  banner: { js: '(function (require, __dirname) {' },
  footer: { js: '})' },
  metafile: true,
});

const packages = new Set(
  Object.keys(metafile.inputs).flatMap((file) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(file) ?? []),
);
const licenses = [...packages].flatMap((folder) =>
  fs
    .readdirSync(folder)
    .filter((name) => /^licen[cs]e/i.test(name))
    .map((name) => `${folder}\n\n${fs.readFileSync(`${folder}/${name}`, 'utf8')}`),
);
fs.writeFileSync(`${FOLDER}/LICENSES.txt`, licenses.join('\n\n'));
